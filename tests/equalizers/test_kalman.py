import math

import numpy as np
import pytest
import torch
from helpers import SMALL, build, complex_normal, dft, frame_errors, generator
from scipy import special

from unfold import Observation
from unfold.channels import DopplerChannel
from unfold.equalizers.ofdm.kalman import Gaussian, KalmanLayer, SoftSymbol

FLOOR = ("link=ofdm_doppler", "link.qam=16", "link.doppler=0.02")


def observation_matrix(previous, current, prefix):
    """Equations (10) and (11): the prefix's samples, then the subcarriers."""
    size = len(current)
    before, own = (torch.fft.ifft(symbols, norm="ortho")[-prefix:] for symbols in (previous, current))
    stream = torch.cat([before, own])
    top = torch.stack([stream[row : row + prefix + 1].flip(0) for row in range(prefix)])
    return torch.cat([top, current[:, None] * dft(size, prefix + 1)])


def test_update_equals_the_covariance_form():
    size, prefix, noise = 8, 3, 0.25
    means, variances, samples = (
        complex_normal(2, size),
        torch.rand(2, size).double(),
        complex_normal(prefix + size),
    )
    root, mean = complex_normal(4, 4), complex_normal(4)
    covariance = root @ root.mH
    # A is linear in the symbols, so its covariance is a sum over one subcarrier at a time.
    units = [observation_matrix(*unit.view(2, size), prefix) for unit in torch.eye(2 * size).cdouble()]
    spread = sum(variance * unit.mH @ unit for variance, unit in zip(variances.flatten(), units, strict=True))
    c = torch.cat([observation_matrix(*means, prefix), torch.linalg.cholesky(spread).mH])
    z = torch.cat([samples[:prefix], torch.fft.fft(samples[prefix:], norm="ortho"), torch.zeros(4)])
    innovation = noise * torch.eye(len(c)) + c @ covariance @ c.mH
    gain = covariance @ c.mH @ torch.linalg.inv(innovation)

    blocks = torch.fft.ifft(means, norm="ortho")
    soft = [
        SoftSymbol(torch.cat([block[-prefix:], block])[None], own[None])
        for block, own in zip(blocks, variances, strict=True)
    ]
    result = KalmanLayer().double()(
        Gaussian(mean[None], covariance[None]), samples[None], *soft, torch.tensor([noise])
    )
    torch.testing.assert_close(result.mean[0], mean + gain @ (z - c @ mean))
    torch.testing.assert_close(result.covariance[0], covariance - gain @ innovation @ gain.mH)


@pytest.mark.parametrize("fading", ["ar1", "jakes"])
def test_fading_autocorrelation(fading):
    tracks = DopplerChannel(doppler=0.04, fading=fading).sample_tracks(6000, generator())
    measured, lags = (tracks * tracks[:, :1].conj()).sum(-1).mean(0).real, np.arange(10)
    expected = (
        special.j0(2 * np.pi * 0.04) ** lags if fading == "ar1" else special.j0(2 * np.pi * 0.04 * lags)
    )
    np.testing.assert_allclose(measured, expected, atol=0.015)
    profile = tracks.abs().square().mean((0, 1))
    assert profile[5] / profile[0] == pytest.approx(math.exp(-1), rel=0.06)


def test_packets_equal_linear_convolution_and_equation_39():
    link, _ = build(*FLOOR)
    sent, observation = link.simulate(1, ebn0_db=100.0, generator=generator())
    waveform = link.layout.waveform(sent.symbols)[0].flatten()
    for index in (0, 4):
        expected = np.convolve(waveform, sent.taps[0, index])[79 * index : 79 * (index + 1)]
        np.testing.assert_allclose(observation.samples[0, index], expected, atol=1e-4)
    assert link.snr_per_ebn0 == pytest.approx(4 * ((48 + 9 * 64) / 2 - 10 * 2 / 4) / (10 * 79))


def test_iterations_and_posterior_feedback_lower_the_error_rate():
    def rate(ebn0_db, *overrides):
        link, receiver = build(*overrides)
        sent, observation = link.simulate(300, ebn0_db, generator=generator())
        return (receiver(observation).bits != sent.bits).float().mean()

    assert rate(10.0, "link=ofdm_doppler") < 0.6 * rate(
        10.0, "link=ofdm_doppler", "receiver.turbo_iterations=1"
    )
    assert rate(14.0, *FLOOR, "receiver.feedback_mix=1") < 0.3 * rate(14.0, *FLOOR)


def test_noise_tracking_recovers_from_a_wrong_variance():
    link, fixed = build(*FLOOR, "receiver.feedback_mix=1")
    tracking = build(*FLOOR, "receiver.feedback_mix=1", "receiver.noise_smoothing=0.2")[1]
    sent, observation = link.simulate(100, ebn0_db=18.0, generator=generator())
    misled = Observation(observation.samples, 50 * observation.noise_variance)
    errors = [
        (receiver(misled).taps - sent.taps)[:, -1].abs().square().sum(-1).median()
        for receiver in (fixed, tracking)
    ]
    assert errors[1] < 0.3 * errors[0]


def test_the_outer_code_clears_errors_and_counts_its_iterations():
    link, receiver = build(*FLOOR, "link.outer_code=true", "receiver.feedback_mix=1")
    assert link.information_bits == 10 * 614 and link.code.outer.n == 1228
    sent, observation = link.simulate(4, ebn0_db=torch.tensor([16.0, 16, 16, 3]), generator=generator())
    decoded = receiver(observation)
    assert frame_errors(decoded, sent) == 1 and decoded.success.tolist() == [True, True, True, False]
    assert decoded.turbo_iterations.tolist() == [1, 1, 1, 5] and decoded.decoder_iterations[3] == 20
    inner = receiver.equalizer.core(observation).bits
    sent_inner = link.code.outer.encode(sent.bits.view(4, 10, -1)).flatten(1)[:, link.code.order]
    assert 0 < (inner != sent_inner)[:3].float().mean() < 0.01


def test_a_punctured_64_state_code_fills_the_symbols():
    options = (
        "link.generators=[133,171]",
        "link.feedback=null",
        "link.puncturing=[1,1,1,0,0,1]",
        "link.qam=16",
    )
    link, receiver = build(*SMALL["ofdm_doppler"], *options, "receiver.inner_rule=log-map")
    assert link.code.body.k == 72 - 6
    sent, observation = link.simulate(4, ebn0_db=35.0, generator=generator())
    assert frame_errors(receiver(observation), sent) == 0
