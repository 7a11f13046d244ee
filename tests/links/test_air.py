"""Interference, impulses, hardware and the time-domain channel, against closed forms and brute force."""

import numpy as np
import pytest
import torch
from helpers import generator
from scipy import integrate, special

import unfold
from unfold.channels.hardware import quantised
from unfold.config.assemble import build_link
from unfold.config.compose import compose
from unfold.config.weights import differences
from unfold.core.records import Decoded
from unfold.evaluation.trouble import find_trouble
from unfold.links.air import AIR_DEFAULTS
from unfold.modulation import QAM
from unfold.standards.nr.slot import Slot

PILOTS = np.arange(4)[:, None] + np.zeros(48) == 0


def power(values):
    return float(values.abs().square().mean())


def link_of(points=4, prefix=8, **keys):
    pilots = PILOTS * np.exp(2j * np.pi * np.random.default_rng(0).random(48))
    grid = unfold.ResourceGrid(pilots, ~PILOTS, QAM(points).points(), fft_size=64, max_delay=prefix)
    return unfold.link_for(grid, None, **keys)


def nr(words):
    return build_link(compose(["link=nr", "link.prbs=2", *(f"link.{word}" for word in words.split())]))


def simulated(link, frames, snr_db=0.0):
    """The truth, and what the wanted signal's taps leave of the samples."""
    sent, seen = link.simulate(frames, snr_db=snr_db, generator=generator())
    taps = sent.taps if sent.paths is None else sent.paths
    return sent, seen.samples - (taps * sent.symbols[:, None]).sum(2)


@pytest.fixture
def response(tmp_path):
    def save(*taps):
        np.save(tmp_path / "taps.npy", np.array([taps], complex))
        return tmp_path / "taps.npy"

    return save


@pytest.mark.parametrize("time_domain", [False, True])
def test_interferers_have_their_inr_where_they_send(time_domain):
    link = link_of(
        antennas=2,
        interferer_inr_db=[10, 20],
        interferer_band=[[0, 0.25], None],
        interferer_symbols=[None, [1, 3]],
        time_domain=time_domain,
    )
    sent, rest = simulated(link, 600, snr_db=10.0)
    expected = np.ones((4, 48))
    expected[:, :12] += 10
    expected[1:3] += 100
    assert rest.abs().square().mean((0, 1)).numpy() == pytest.approx(0.1 * expected, rel=0.15)
    told = sent.interference.abs().square().sum(2).mean((0, 1))
    assert told.numpy() == pytest.approx(0.1 * (expected - 1), rel=0.15)


def test_the_told_covariance_whitens_what_is_left_in_every_transmission():
    link = nr("rv=[0,2] interferer_inr_db=[25,15] tone_inr_db=20 gain_spread_db=6")
    sent, seen = link.simulate(40, snr_db=5.0, generator=generator())
    rest = (seen.samples - sent.paths[:, :, 0] * sent.symbols).permute(0, 2, 3, 1)[..., None].cdouble()
    gains = sent.interference.permute(0, 3, 4, 1, 2).cdouble()
    covariance = gains @ gains.mH + torch.diag_embed(seen.noise_variance)[:, None, None]
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), rest)
    assert (white @ white.mH).mean((0, 1, 2)).numpy() == pytest.approx(np.eye(4), abs=0.04)


def test_a_neighbour_on_nr_sends_the_next_cells_dmrs():
    sent, rest = simulated(nr("cell_id=7 interferer_inr_db=80"), 1, snr_db=80.0)
    pilots = Slot(prbs=2, cell_id=8).grid.pilots[0, 2]
    expected = sent.interference[0, :, 0, 2].numpy() * pilots / 2**0.5
    assert rest[0, :, 2].numpy() == pytest.approx(expected, abs=1e-3)


def test_a_tone_is_a_sampled_exponential_of_its_power():
    sent, rest = simulated(link_of(tone_inr_db=60, tone_frequency=-3.3), 2000, snr_db=60.0)
    time = 72 * np.arange(4)[:, None] + np.arange(64)
    shape = np.fft.fft(np.exp(-2j * np.pi * 3.3 * time / 64))[:, np.arange(-24, 24)]
    assert (rest[0, 0] / rest[0, 0, 0, 21]).numpy() == pytest.approx(shape / shape[0, 21], abs=2e-3)
    assert power(rest) == pytest.approx(1, rel=0.07)
    assert power(rest - sent.interference[:, :, 0]) == pytest.approx(1e-6, rel=0.02)


@pytest.mark.parametrize("length", [1, 5])
@pytest.mark.parametrize("blocks", [False, True])
def test_impulses_hit_their_share_of_the_samples(blocks, length):
    keys = {"impulse_inr_db": 20, "impulse_probability": 0.1, "impulse_length": length, "antennas": 2}
    frame = unfold.BlockFormat(PILOTS.reshape(1, -1), ~PILOTS.reshape(1, -1), QAM(4).points(), max_delay=3)
    link = unfold.link_for(frame, None, **keys) if blocks else link_of(**keys)
    sent, seen = link.simulate(3000, snr_db=-40.0, generator=generator())
    hit = sent.impulses > 0
    assert float(hit.float().mean()) == pytest.approx(0.1, rel=0.05)
    assert float(hit[..., 1:][hit[..., :-1]].float().mean()) == pytest.approx(
        0.1 if length == 1 else 0.81, abs=0.02
    )
    assert power(seen.samples) == pytest.approx(11e4, rel=0.05)
    assert float(sent.impulses.mean()) == pytest.approx(10e4, rel=0.05)


@pytest.mark.parametrize(("smoothness", "backoff_db"), [(2, 2), (1000, 0)])
def test_the_amplifier_has_bussgangs_gain_and_distortion(smoothness, backoff_db, response):
    def mean(function):  # over the exponential power of a Gaussian signal
        return integrate.quad(lambda u: function(u) * np.exp(-u), 0, 40, points=[1])[0]

    def gain(u):
        return np.exp(-np.logaddexp(0, smoothness * np.log(u / 10 ** (backoff_db / 10))) / (2 * smoothness))

    # The term of order 2n + 1 has a Laguerre coefficient, and the band convolved with itself as its spectrum.
    band = np.fft.ifft(np.arange(2048) < 48) * 2048 / 48
    distortion = sum(
        mean(lambda u, n=n: u * gain(u) * special.eval_genlaguerre(n, 1, u)) ** 2
        / (n + 1)
        * np.fft.fft(band * abs(band) ** (2 * n))[:48].real.sum()
        / 2048
        for n in range(1, 12)
    )
    keys = {"amplifier_backoff_db": backoff_db, "amplifier_smoothness": smoothness}
    sent, rest = simulated(link_of(256, channel_file=response(1), **keys), 300, snr_db=80.0)
    assert float(sent.taps.real.mean()) == pytest.approx(mean(lambda u: u * gain(u)), rel=0.01)
    assert power(rest[:, :, 1:]) == pytest.approx(distortion, rel=0.1)
    assert float(sent.drift.mean()) == pytest.approx(power(rest), rel=1e-3)


def test_the_image_is_rejected_by_the_textbook_ratio(response):
    sent, rest = simulated(link_of(channel_file=response(1), iq_gain_db=1, iq_phase_deg=5), 2, snr_db=90.0)
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    ratio = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    image = rest[..., 1:] / sent.symbols[..., 1:].flip(-1).conj()
    assert abs(complex(image.mean())) ** 2 == pytest.approx(ratio, rel=1e-3)
    assert float(sent.drift.mean()) == pytest.approx(power(rest), rel=1e-3)


@pytest.mark.parametrize(
    ("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154), (5, 0.00349)]
)
def test_the_converter_has_the_noise_of_maxs_table(bits, error):
    sent, seen = link_of(adc_bits=bits).simulate(500, snr_db=-40.0, generator=generator())
    assert float(sent.drift.mean()) == pytest.approx(1e4 * error / (1 - error), rel=0.05)
    assert power(seen.samples) == pytest.approx(1e4 / (1 - error), rel=0.02)
    levels = quantised(torch.randn(4, 2000, dtype=torch.complex64, generator=generator()), bits)
    assert len(torch.view_as_real(levels).unique()) == 2**bits


def test_the_taps_follow_a_converter_that_impulses_overload():
    sent, rest = simulated(link_of(adc_bits=1, impulse_inr_db=30), 200, snr_db=3.0)
    wanted = sent.taps[:, :, 0] * sent.symbols
    assert abs(complex((rest * wanted.conj()).mean())) < 0.05 * power(wanted)


@pytest.mark.parametrize("shift", [0.1, 0.4])
def test_subcarriers_leak_as_jakes_spectrum_says(shift):
    link = link_of(profile="TDL-A30", doppler_hz=15e3 * shift, time_domain=True, antennas=2)
    sent, rest = simulated(link, 500, snr_db=80.0)
    lags = np.arange(-63, 64)
    weights = (64 - abs(lags)) * special.j0(2 * np.pi * shift * lags / 64) / 64**2
    gaps = np.arange(48)[:, None] - np.arange(48)
    coupling = np.cos(2 * np.pi * gaps[..., None] * lags / 64) @ weights
    assert power(sent.taps) == pytest.approx(coupling[0, 0], rel=0.05)
    assert power(rest) == pytest.approx(coupling.sum() / 48 - coupling[0, 0], rel=0.05)
    assert float(sent.drift.mean()) == pytest.approx(power(rest), rel=1e-3)


def test_paths_beyond_the_prefix_act_as_a_linear_convolution(response):
    taps = np.zeros(21)
    taps[[0, 5, 20]] = 0.6, 0.48, 0.64
    sent, seen = link_of(channel_file=response(*taps), time_domain=True).simulate(
        1, snr_db=120.0, generator=generator()
    )
    bins = np.arange(-24, 24)
    wave = sent.symbols[0, 0].numpy() @ np.exp(2j * np.pi * np.outer(bins, np.arange(-8, 64)) / 64)
    windows = np.convolve(wave.ravel(), taps)[: 4 * 72].reshape(4, 72)[:, 8:]
    assert seen.samples[0, 0].numpy() == pytest.approx(np.fft.fft(windows)[:, bins] / 64, abs=1e-4)
    taps[20] *= 1 - 12 / 64
    assert sent.taps[0, 0, 0, 2].numpy() == pytest.approx(np.fft.fft(taps, 64)[bins], abs=1e-5)


def test_a_timing_error_counts_towards_the_prefix(response):
    link = link_of(channel_file=response(1), time_domain=True, timing_error=20)
    taps = link.simulate(30, snr_db=0.0, generator=generator())[0].taps[:, 0, 0, 0]
    delay = -(taps[:, 25] / taps[:, 24]).angle() * 64 / (2 * np.pi)
    assert delay.max() > 15
    assert taps[:, 0].abs().numpy() == pytest.approx(
        1 - (delay - 8).ceil().clamp_min(0).numpy() / 64, abs=1e-4
    )


def test_users_keep_their_own_paths_in_the_time_domain():
    words = "users=2 profile=[CDL-C,TDL-A30] antenna_ports=2 tpmi=3 doppler_hz=0"
    (plain, _), (moving, rest) = (simulated(nr(words + more), 2, 100.0) for more in ("", " time_domain=true"))
    assert torch.allclose(plain.taps, moving.taps, atol=1e-4) and power(rest) < 1e-9


def test_gradients_reach_the_symbols_through_every_impairment():
    keys = {
        "amplifier_backoff_db": 2,
        "time_domain": True,
        "doppler_hz": 900,
        "iq_gain_db": 1,
        "tone_inr_db": 0,
    }
    link = link_of(prefix=1, **keys).double()
    sent = link.transmit(torch.zeros(1, link.information_bits, dtype=torch.int8))

    def received(symbols):
        samples = link.propagate(sent.replace(symbols=symbols), generator())[1]
        return link.air.receive(samples, torch.ones(1).double(), generator()).samples

    assert torch.autograd.gradcheck(received, sent.symbols.requires_grad_(), fast_mode=True)
    quantised(sent.symbols, 2).real.sum().backward()
    assert (sent.symbols.grad == 1).all()


@pytest.mark.parametrize("words", ["interferer_inr_db=30", "impulse_inr_db=50"])
def test_an_estimate_as_noisy_as_the_interference_has_not_diverged(words):
    sent, seen = nr(words).simulate(8, snr_db=20.0, generator=generator())
    llr = torch.ones(sent.bits.shape)
    trouble = find_trouble(Decoded(llr, llr, llr, llr, taps=0 * sent.taps), sent, seen)
    assert not (trouble.diverged_blocks + trouble.misfit_blocks + trouble.drifting_blocks).any()


def test_a_stored_config_without_the_keys_has_their_defaults():
    config = compose(["link=nr"])
    saved = config | {"link": {key: each for key, each in config["link"].items() if key not in AIR_DEFAULTS}}
    assert not differences(saved, config, "link")
    assert differences(saved, compose(["link=nr", "link.adc_bits=3"]), "link") == {"link.adc_bits": (None, 3)}
    assert AIR_DEFAULTS.items() <= compose(["link=ofdm_grid"])["link"].items()


@pytest.mark.parametrize(
    "words",
    [
        "interferer_inr_db=5 interferer_band=[0.5,0.5]",
        "interferer_inr_db=5 interferer_band=0.5",
        "interferer_inr_db=[5,5,5] interferer_band=[[0,1],[0,1]]",
        "interferer_inr_db=5 interferer_symbols=[4,15]",
        "interferer_inr_db=loud",
        "tone_inr_db=5 tone_frequency=1e6",
        "adc_bits=0",
        "time_domain=true doppler_hz=16000",
        "layers=2 tpmi=1 amplifier_backoff_db=3",
    ],
)
def test_bad_values_are_refused_by_name(words):
    with pytest.raises(unfold.UnfoldError, match=f"link.{words.split()[-1].partition('=')[0]}"):
        nr(words)
