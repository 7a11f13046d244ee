"""The all-zero word passes every check. Input that says nothing must not count as having sent it."""

import numpy as np
import pytest
import torch
from helpers import PAIRS, SMALL, build, frame_errors, generator
from own_blocks import Blocks
from own_frames import square_qam

import unfold

FADING = [(link, name) for link, name in PAIRS if link != "awgn" and name != "sparselift"]
ARRAYS = ["ep_universal", "ep"]


def run(receiver, sent, observation):
    return receiver(observation, sent) if receiver.genie else receiver(observation)


def without_signal(length):
    """Silence, constants, tones on and off a bin, and a constant in noise, as rows."""
    time = torch.arange(length)
    rows = [0 * time + value for value in (0j, 1 + 0j, 1 + 1j, -1 - 1j, 1e-3j, 100 + 0j)]
    rows += [torch.exp(2j * torch.pi * cycles * time / length) for cycles in (0.05, 3, 7.4)]
    return torch.stack([*rows, 1 + 0.1 * torch.randn(length, dtype=torch.complex64, generator=generator())])


@pytest.mark.parametrize(("link_name", "name"), FADING)
def test_silence_constants_and_tones_are_no_success(link_name, name):
    link, receiver = build(*SMALL[link_name], f"receiver={name}", "receiver.turbo_iterations=3")
    sent, observation = link.simulate(10, ebn0_db=20.0, generator=generator())
    observation.samples.movedim(0, -2)[:] = without_signal(observation.samples.shape[-1])
    assert not run(receiver, sent, observation).success.any()


@pytest.mark.parametrize("name", ARRAYS)
def test_a_stuck_antenna_is_left_out(name):
    link, receiver = build("link=sc_uwb", "link.antennas=3", f"receiver={name}")
    sent, observation = link.simulate(10, ebn0_db=16.0, generator=generator())
    observation.samples[:, 1] = without_signal(link.layout.length)[:, None]
    decoded = receiver(observation)
    assert frame_errors(decoded.select(slice(9)), sent.select(slice(9))) == 0 and decoded.success[:9].all()
    assert not (decoded.success & (decoded.bits != sent.bits).any(1)).any()


def test_own_blocks_tell_a_stuck_antenna_from_a_message_of_zeros():
    own = Blocks(2, 128, 24, square_qam(2))
    receiver = unfold.receiver_for(own.format, own.code)
    messages, samples, channel, _ = own.send(10, 3, 15)
    samples[:, 1] = without_signal(128)[:, None].numpy()
    decoded = receiver(samples)
    right = (decoded.bits.numpy() == messages).all(1)
    assert right[:9].all() and np.array_equal(decoded.success, right)
    assert not receiver(samples[:, 1:2]).success.any()
    zeros = receiver(np.fft.ifft(channel * np.fft.fft(np.where(own.data, own.points[0], own.pilots))))
    assert zeros.success.all() and not zeros.bits.any()


@pytest.mark.parametrize(
    ("link_name", "name"), [("sc_uwb", "ep_universal"), ("sc_uwb", "ep"), ("ofdm_uwb", "gamp")]
)
def test_a_message_of_zeros_that_was_sent_is_a_success(link_name, name):
    link, receiver = build(*SMALL[link_name], f"receiver={name}")
    sent, observation = link.simulate(8, ebn0_db=20.0, generator=generator())
    symbols = link.layout.modulate(0 * sent.codeword)
    gains = torch.fft.fft(sent.taps, symbols.shape[-1])
    samples = gains * symbols if link_name == "ofdm_uwb" else torch.fft.ifft(gains * torch.fft.fft(symbols))
    noise = torch.randn(samples.shape, dtype=samples.dtype, generator=generator(1))
    decoded = receiver(observation.replace(samples=samples + noise * observation.noise_variance[0].sqrt()))
    assert decoded.success.sum() >= 4 and torch.equal(decoded.success, ~decoded.bits.any(1))


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    "options",
    [{}, {"schedule": "layered"}, {"rule": "min-sum"}, {"rule": "min-sum", "schedule": "layered", "bits": 8}],
)
def test_llrs_without_evidence_are_no_success(backend, options):
    code = unfold.LDPCCode.irregular(200, 100)
    llr = torch.tensor([0.0, -0.0, torch.nan, 1e-30, 1e-6, 1e-3, 0.0, 5.0, 5.0])[:, None].repeat(1, 200)
    llr[6, :10] = 5.0
    llr[7, 3] = torch.nan
    decoded = unfold.BPDecoder(code, 5, backend=backend, **options).decode(llr)
    assert decoded.success.tolist() == [False] * 8 + [True]


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_tie_that_rounds_to_zero_is_no_success(backend):
    repetition = unfold.LDPCCode(np.array([[1, 1]]))
    llr = torch.linspace(1, 15, 200)[:, None] * torch.tensor([1, -1])
    decoded = unfold.BPDecoder(repetition, 3, schedule="layered", backend=backend).decode(llr)
    assert not (decoded.success & (decoded.codeword_llr == 0).any(1)).any()
