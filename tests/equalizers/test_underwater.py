import math

import numpy as np
import pytest
import torch
from helpers import SMALL, build, complex_normal, dft, frame_errors, generator
from scipy import special

from unfold import TurboReceiver
from unfold.channels import MeasuredChannel, UnderwaterChannel
from unfold.coding.decoder import NoDecoder
from unfold.equalizers import PursuitEqualizer
from unfold.equalizers.ofdm.decoupled import KnownChannel
from unfold.equalizers.single_carrier.doppler import doppler_search
from unfold.equalizers.single_carrier.pursuit import MMSEFilter
from unfold.links import OFDMLink
from unfold.modulation.pulses import raised_cosine

TAPS = np.array([0.8, 0, 0.4j, -0.3 + 0.1j]) / 0.9**0.5


def test_samples_follow_equation_three():
    link, _ = build("link=sc_underwater", "link.doppler_spread_hz=0", "link.velocity=1.5")
    sent = link.transmit(torch.randint(2, (1, 504), dtype=torch.int8))
    gains = link.channel.sample_gains(1, 1008, generator())[0, :, 0]
    sent, samples = link.propagate(sent, generator())
    beta, q, k = 1e-3, torch.arange(1008).double(), torch.arange(-240, 1008)
    expected = sum(
        gain
        * (raised_cosine((1 + beta) * q[:, None] - k - 8 - delay * 9.6, 0.25) * sent.symbols[0, 0, k]).sum(1)
        for gain, delay in zip(gains, (0, 17.2, 22.2), strict=True)
    ) * torch.exp(2j * math.pi * 24_000 * beta * (q - 503.5) / 9600)
    assert (samples[0, 0] - expected).abs().square().mean() < 1e-5 * expected.abs().square().mean()
    assert float(sent.carrier_offset) == pytest.approx(24 / 9600)


def test_ray_gains_are_ar1_and_not_normalised():
    gains = UnderwaterChannel(doppler_spread_hz=5.0).sample_gains(3000, 700, generator())
    for lag in (0, 100, 600):
        correlation = (gains[..., 50] * gains[..., 50 + lag].conj()).mean().real * 3
        assert correlation == pytest.approx(math.exp(-2 * math.pi * 5 * lag / 9600), abs=0.03)
    assert gains[..., 0].abs().square().sum(1).var() == pytest.approx(1 / 3, abs=0.04)


def test_jakes_gains_have_bessels_correlation():
    gains = UnderwaterChannel(doppler_spread_hz=30.0, fading="jakes").sample_gains(3000, 700, generator())
    for lag in (0, 100, 250, 600):
        correlation = (gains[..., 50] * gains[..., 50 + lag].conj()).mean().real * 3
        assert correlation == pytest.approx(special.j0(2 * math.pi * 30 * lag / 9600), abs=0.03)


def test_the_true_taps_hold_the_precursors():
    link, _ = build(
        "link=sc_underwater", "link.doppler_spread_hz=0", "link.velocity=0", "link.delays_ms=[0.05]"
    )
    assert link.simulate(8, 9.0, generator=generator())[0].drift.max() < 1e-4


def test_uncoded_zero_forcing_matches_equation_eight(tmp_path):
    np.save(tmp_path / "h.npy", TAPS)
    setup = ("link=sc_underwater", f"link.channel_file={tmp_path / 'h.npy'}", "link.velocity=0")
    link, zero_forcing = build(*setup, "receiver=zero_forcing")
    sent, observation = link.simulate(200, ebn0_db=6.0, generator=generator())
    rates = [
        (each(observation, sent).bits != sent.bits).float().mean()
        for each in (zero_forcing, build(*setup, "receiver=mmse")[1])
    ]
    expected = math.erfc(math.sqrt(10**0.6 / np.mean(np.abs(np.fft.fft(TAPS, 1008)) ** -2))) / 2
    assert rates[0] == pytest.approx(expected, rel=0.04) and rates[1] < 0.9 * rates[0]


def test_uncoded_ofdm_matches_equation_nine():
    link = OFDMLink(MeasuredChannel(TAPS, 4), qam=4, pilots=0, spectral_efficiency=2.0)
    sent, observation = link.simulate(30, ebn0_db=6.0, generator=generator())
    decoded = TurboReceiver(KnownChannel(link.layout), NoDecoder(link.code.n), 1)(observation, sent)
    expected = np.mean([math.erfc(10**0.3 * abs(gain)) / 2 for gain in np.fft.fft(TAPS, 1024)])
    assert (decoded.bits != sent.bits).float().mean() == pytest.approx(expected, rel=0.04)


def test_filter_equals_equations_17_to_22_as_matrices():
    unitary, h, y, soft, variances = (
        dft(8, 8) / 8**0.5,
        complex_normal(8),
        complex_normal(8),
        complex_normal(8),
        torch.rand(8).double(),
    )
    d = h.conj() / (h.abs() ** 2 + 0.25)
    mixing = unitary.mH @ (d * h).diag() @ unitary
    others = mixing - mixing.diag().diag()
    samples, gain, variance = MMSEFilter().double()(
        *(each[None, None] for each in (y, h, soft, variances, torch.tensor([0.25])))
    )
    torch.testing.assert_close(samples[0, 0], unitary.mH @ (d * y) - others @ soft)
    torch.testing.assert_close(gain[0, 0, 0], mixing[0, 0].real)
    torch.testing.assert_close(variance[0, 0], others.abs() ** 2 @ variances + 0.25 * (d.abs() ** 2).mean())


def test_pursuit_equals_equation_27_as_matrices():
    block, samples = complex_normal(40), complex_normal(40)
    c = torch.stack([block.roll(lag) for lag in range(9)], 1)
    a, v, taps = c.mH @ c, c.mH @ samples, torch.zeros(9).cdouble()
    for _ in range(4):
        place = (v.abs() ** 2 / a.diag().real).masked_fill(taps != 0, -1).argmax()
        taps[place] = v[place] / a[place, place]
        v = v - a[:, place] * taps[place]
    equalizer = PursuitEqualizer(build(*SMALL["sc_underwater"])[0].layout, 9, layers=4).double()
    spectra = [torch.fft.fft(values, norm="ortho")[None] for values in (samples, block)]
    torch.testing.assert_close(equalizer.pursue(*spectra, 0)[0], taps)


@pytest.mark.parametrize("velocity", [-0.5, 0.05, 0.25])
def test_doppler_search_finds_the_offset(velocity):
    link, _ = build("link=sc_underwater", f"link.velocity={velocity}", "link.doppler_spread_hz=0")
    sent, observation = link.simulate(20, ebn0_db=15.0, generator=generator())
    for symbols, tolerance in ((sent.symbols[:, 0], 0.05), (link.layout.pilot_symbols()[None], 0.3)):
        hertz = 9600 * doppler_search(observation.samples[:, 0], symbols, 240, 9 / 9600)
        assert (hertz - 16 * velocity).abs().mean() < tolerance


def test_iterating_helps_and_every_equalizer_needs_the_search():
    link, _ = build("link=sc_underwater")
    sent, observation = link.simulate(128, ebn0_db=3.0, generator=generator())

    def errors(*overrides):
        return frame_errors(build("link=sc_underwater", *overrides)[1](observation), sent)

    assert errors() < errors("receiver.turbo_iterations=1")
    for name in ("mp_turbo", "pbigamp", "ep"):
        assert errors(f"receiver={name}") < 0.6 * errors(f"receiver={name}", "receiver.doppler_search_hz=0")
