"""Several antennas on the single-carrier links, and channels that change within a block."""

import numpy as np
import pytest
import torch
from helpers import SMALL, build, complex_normal, frame_errors, generator

from unfold import UnfoldError
from unfold.amp.expectation_propagation import lmmse_step
from unfold.equalizers.single_carrier.moving_channel import MovingChannel
from unfold.priors.mixture import GaussianMixturePrior

NAMES = ["ep", "pbigamp", "mp_turbo", "known_channel", "ep_universal"]


@pytest.mark.parametrize("antennas", [1, 3])
def test_the_lmmse_step_is_the_dense_estimate_divided_by_its_prior(antennas):
    gain, y = complex_normal(2, antennas, 8)
    prior = complex_normal(1, 8)
    noise = 0.1 + torch.rand(antennas, 8).double()
    given = [each[None] for each in (y, gain, noise, prior, torch.tensor([[0.6]]).double())]
    linear, precision, ratio = lmmse_step(*given, measure=True)
    dft = torch.fft.fft(torch.eye(8).double(), norm="ortho")
    matrix = (gain[..., None] * dft).flatten(0, 1)
    weighted = matrix.mH / noise.flatten()
    covariance = torch.linalg.inv(weighted @ matrix + torch.eye(8).double() / 0.6)
    mean = covariance @ (weighted @ y.flatten() + dft.mH @ prior[0] / 0.6)
    variance = covariance.diag().real.mean()
    torch.testing.assert_close(precision[0, 0, 0], 1 / variance - 1 / 0.6)
    torch.testing.assert_close(linear[0, 0], dft @ mean / variance - prior[0] / 0.6)

    inverse = torch.linalg.inv(0.6 * matrix @ matrix.mH + noise.flatten().diag())
    seen = (inverse @ (y - gain * prior).flatten()).abs().square().view(antennas, 8).sum(1)
    expected = inverse.diag().real.view(antennas, 8).sum(1)
    torch.testing.assert_close(ratio[0, :, 0], seen / expected)


def test_the_moving_detector_solves_the_dense_system():
    channel, gains, precisions = (
        MovingChannel(3, 16, steps=16).double(),
        complex_normal(1, 2, 3, 16),
        torch.rand(1, 2, 1).double(),
    )
    matrix = channel(gains.expand(16, -1, -1, -1), torch.eye(16, dtype=gains.dtype)[:, None]).permute(1, 2, 0)
    residual, variance = complex_normal(1, 2, 16), torch.full((1, 1, 1), 0.5).double()
    linear, precision = channel.detect(gains, residual, 0 * residual[:, :1], variance, 1 / precisions)
    weighted = (matrix * precisions[0, ..., None]).mH
    wanted = torch.linalg.solve(
        0.5 * (weighted @ matrix).sum(0) + torch.eye(16), (weighted @ residual[0, ..., None]).sum(0)
    )
    torch.testing.assert_close(
        linear[0, 0] / (1 + 0.5 * precision[0, 0]), torch.fft.ifft(wanted[:, 0], norm="ortho")
    )


def test_shared_states_give_the_posterior_of_the_joint_mixture():
    weights, variances = torch.tensor([[0.8], [0.2]]), torch.tensor([[0.01], [1.0]])
    seen, noise = complex_normal(3, 5), torch.tensor([[0.1], [0.2], [0.3]]).double()
    spread = variances[:, None].double() + noise
    odds = (weights * (torch.exp(-seen.abs().square() / spread) / spread).prod(1))[:, None]
    wanted = (odds * variances[:, None] / spread).sum(0) / odds.sum(0) * seen
    mean = GaussianMixturePrior(weights, variances, 5).double().shared(seen, noise, None, 3)[0]
    torch.testing.assert_close(mean, wanted, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("link_name", ["sc_uwb", "sc_underwater"])
def test_antennas_share_their_delays_and_fade_apart(link_name):
    link = build(f"link={link_name}", "link.antennas=2")[0]
    sent, observation = link.simulate(200, snr_db=40.0, generator=generator())
    first, second = sent.taps[:, :, 0].unbind(1)
    assert observation.samples.abs().square().mean((0, 2, 3)).tolist() == pytest.approx([1, 1], abs=0.12)
    assert (first * second.conj()).sum(1).mean().abs() < 0.1
    alike = [(first.abs() * other.abs()).sum(1).mean() for other in (second, second.roll(1, 0))]
    assert alike[0] > (1.15 * alike[1] if link_name == "sc_uwb" else 0.7)


@pytest.mark.parametrize(
    ("link_name", "name"),
    [
        *((link, name) for link in ("sc_uwb", "sc_underwater") for name in NAMES),
        ("sc_underwater", "ep_moving"),
    ],
)
def test_four_antennas_decode_what_one_cannot_whatever_the_batch(link_name, name):
    words = (*SMALL[link_name], f"receiver={name}", "receiver.turbo_iterations=3")
    link, receiver = (each.double() for each in build(*words, "link.antennas=4"))
    sent, observation = link.simulate(24, 2.5 if link_name == "sc_uwb" else -2.0, generator=generator())
    decoded = receiver(observation, sent)
    assert decoded.taps.shape == sent.taps.shape == (24, 4, link.layout.blocks, link.channel.taps)
    alone = receiver(observation.select(slice(3, 4)), sent.select(slice(3, 4)))
    torch.testing.assert_close(alone.llr, decoded.llr[3:4], atol=1e-4, rtol=1e-4)
    link, receiver = build(*words)
    one, seen = link.simulate(24, 2.5 if link_name == "sc_uwb" else -2.0, generator=generator())
    assert frame_errors(decoded, sent) <= 3 and frame_errors(receiver(seen, one), one) >= 12


@pytest.mark.parametrize("name", ["ep", "pbigamp"])
def test_a_warm_start_serves_an_array(name):
    link, receiver = build(
        *SMALL["sc_uwb"], f"receiver={name}", "receiver.warm_start=true", "link.antennas=3"
    )
    observation = link.simulate(8, torch.linspace(-4, 12, 8), generator=generator())[1]
    assert receiver(observation).success.tolist()[::7] == [False, True]


def test_a_file_gives_an_array_only_if_it_holds_one(tmp_path):
    responses = complex_normal(5, 2, 6).numpy()
    np.save(tmp_path / "array.npy", responses)
    np.save(tmp_path / "plain.npy", responses[:, 0])
    words = (*SMALL["sc_uwb"], "receiver=ep_universal", "link.antennas=2")
    taps = (
        build(*words, f"link.channel_file={tmp_path / 'array.npy'}")[0].simulate(1, 0.0)[0].taps[0, :, 0, :6]
    )
    scaled = responses / np.linalg.norm(responses, axis=2, keepdims=True)
    assert abs(scaled - taps.numpy()).max((1, 2)).min() < 1e-6
    with pytest.raises(UnfoldError, match="at 1 antennas"):
        build(*words, f"link.channel_file={tmp_path / 'plain.npy'}")


def test_a_receiver_of_one_antenna_refuses_more():
    with pytest.raises(UnfoldError, match=r"link\.antennas"):
        build("link=sc_uwb", "receiver=sparselift", "link.antennas=2")


@pytest.mark.parametrize("fading", ["ar1", "jakes"])
def test_following_a_spread_of_2_hz_has_under_a_third_of_the_errors_and_the_genie_fewer(fading):
    errors = {}
    for name in ("ep", "ep_moving", "known_channel"):
        words = (
            "link.doppler_spread_hz=2",
            f"link.fading={fading}",
            f"link.qam={16 if fading == 'jakes' else 4}",
        )
        link, receiver = build("link=sc_underwater", *words, f"receiver={name}")
        sent, observation = link.simulate(48, 11.0 if fading == "jakes" else 6.0, generator=generator())
        errors[name] = int((receiver(observation, sent).bits != sent.bits).sum())
    assert errors["known_channel"] <= errors["ep_moving"] < errors["ep"] / 3
