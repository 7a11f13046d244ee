"""The papers' single-carrier receivers on users' formats, sent by transmitters in plain NumPy."""

import functools

import numpy as np
import pytest
import torch
from drawn_blocks import DrawnBlocks
from helpers import generator
from own_blocks import Blocks
from own_frames import apsk, gaussian, square_qam

import unfold

TOLD = ["pbigamp", "ep", "mp_turbo", "td_dfe", "fd_dfe"]
TRAINED = ["pbigamp_trained", "ep_trained", "mp_turbo_trained"]
BLIND = ["ep_universal", "ep_moving"]
RAYS = np.array([-1, 0, 5])  # the first comes early, as after a timing error


@functools.cache
def awkward(preamble=False):
    """Large APSK points and a silent guard. The pilots differ between blocks, or lie in the first block alone."""
    random = np.random.default_rng(0)
    known = random.random((3, 96)) < ([[0.9], [0], [0]] if preamble else 0.45)
    known[:, -6:] = False
    data = ~known
    data[:, -6:] = False
    pilots = 7 * known * np.exp(2j * np.pi * random.random(known.shape))
    blocks = unfold.BlockFormat(pilots, data, 7 * apsk(), max_delay=6)
    n = 4 * int(data.sum())
    return blocks, unfold.LDPCCode.irregular(n, n // 2), pilots, data


def send(preamble=False, frames=4):
    """Messages, samples of two antennas of unequal gain at about 17 dB, their taps, and the noise variance."""
    _, code, pilots, data = awkward(preamble)
    random = np.random.default_rng(1)
    messages = random.integers(2, size=(frames, code.k))
    x = np.repeat(pilots[None], frames, 0)
    x[:, data] = 7 * apsk()[code.encode(messages).numpy().reshape(frames, -1, 4) @ [8, 4, 2, 1]]
    phases = np.exp(2j * np.pi * random.random((frames, 2, 1 if preamble else 3, 3)))
    taps = 1e-8 * np.array([1, 1.5])[:, None, None] * np.array([0.06, 0.85, 0.5]) * phases
    clean = sum(taps[..., [ray]] * np.roll(x, delay, -1)[:, None] for ray, delay in enumerate(RAYS))
    return messages, clean + 1e-8 * gaussian(random, *clean.shape), taps, 1e-16


@pytest.mark.parametrize(
    ("name", "preamble"),
    [(name, False) for name in TOLD + TRAINED + BLIND] + [(name, True) for name in [*TOLD, "ep_universal"]],
)
def test_it_decodes_and_reports_the_taps_told_the_noise_or_not(name, preamble):
    blocks, code, *_ = awkward(preamble)
    messages, samples, rays, noise = send(preamble)
    taps = np.zeros((*samples.shape[:3], blocks.taps), complex)
    taps[..., RAYS + blocks.lead] = rays
    receiver = unfold.receiver_for(blocks, code, name=name)
    told = receiver(unfold.Observation(samples, [noise] * 4))
    untold = receiver(samples)
    for decoded in (told, untold):
        assert np.array_equal(decoded.bits, messages)
        error = np.sum(abs(decoded.taps.numpy() - taps) ** 2) / np.sum(abs(taps) ** 2)
        assert error < (0.1 if name == "fd_dfe" else 0.02)
    assert (told.noise_variance is None) == (name != "ep_universal")
    if name in ("ep", "pbigamp", "ep_universal"):
        assert float(untold.noise_variance.mean()) == pytest.approx(noise, rel=0.5, abs=0)


@pytest.mark.parametrize("name", ["ep", "mp_turbo", "td_dfe", "ep_moving"])
def test_the_equalized_symbols_are_near_those_sent(name):
    blocks, code, *_ = awkward()
    messages, samples, *_ = send()
    equalizer = unfold.receiver_for(blocks, code, name=name).equalizer
    codeword = code.encode(messages)
    feedback = unfold.core.records.Feedback(*[20.0 - 40 * codeword] * 2)
    state = equalizer(equalizer.start(equalizer.checked(samples), None), feedback, 1)[1]
    layout = equalizer.layout
    error = equalizer.equalized(state, feedback) - layout.data_part(layout.modulate(codeword))
    assert 0.002 < error[:, layout.data].abs().square().mean() < 0.02


@pytest.mark.parametrize("name", ["ep", "pbigamp"])
def test_the_formats_delays_make_up_for_few_weak_pilots(name):
    """Each block has 6 pilots at half the data's amplitude, for 34 taps of which 2 lie within the delays."""
    drawn = DrawnBlocks(123, frames=4, longest=512)
    assert drawn.lost(unfold.receiver_for(drawn.format, drawn.code, name=name)(drawn.samples(14))) == 0


def test_ep_moving_starts_from_a_unique_word():
    own = Blocks(1, 128, 32, square_qam(2))
    messages, samples, *_ = own.send(4, 1, 15)
    assert np.array_equal(unfold.receiver_for(own.format, own.code, name="ep_moving")(samples).bits, messages)


@pytest.mark.parametrize("name", ["known_channel", "mmse", "ep", "td_dfe", "ep_universal"])
def test_it_runs_on_the_link_of_a_format(name):
    link = unfold.link_for(*awkward()[:2], antennas=2)
    sent, observation = link.simulate(4, snr_db=22.0, generator=generator())
    decoded = unfold.receiver_for(link, name=name)(observation, sent)
    assert torch.equal(decoded.bits, sent.bits)
    assert (decoded.taps - sent.taps).abs().square().sum() < 0.02 * sent.taps.abs().square().sum()


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("ep_moving", "pilots in every block"),
        ("known_channel", "simulated link"),
        ("mmse", "simulated link"),
        ("sparselift", "precoder"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_reason(name, why):
    with pytest.raises(unfold.UnfoldError, match=why):
        unfold.receiver_for(*awkward(preamble=True)[:2], name=name)
