"""Every source of channels, measured on what a link simulates, against closed forms of its settings."""

import functools
import json

import numpy as np
import pytest
import torch
from helpers import SMALL, build, generator
from scipy import special
from soundings import RATES, moving_taps, save_uwa, save_watermark

from unfold import UnfoldError
from unfold.channels import UnderwaterChannel
from unfold.channels.cdl_profiles import CLUSTERS, RAY_OFFSETS
from unfold.channels.tdl_profiles import PROFILES
from unfold.config.assemble import build_link
from unfold.config.origin import origin_of
from unfold.links import UnderwaterLink

GRIDS = ("nr", "ofdm_grid")
TINY = SMALL | {
    **{name: (*SMALL[name], "receiver=known_channel") for name in ("ofdm_uwb", "ofdm_sparse", "sc_uwb")},
    "nr": ("link=nr", "link.prbs=1", "link.mcs=0", "link.antennas=1", "receiver=ls_lmmse"),
    "ofdm_grid": [
        "link=ofdm_grid",
        "link.subcarriers=12",
        "link.fft_size=128",
        "link.prefix=16",
        "link.scs_khz=30",
        "link.qam=4",
        "link.rate=1",
        "receiver=ls_lmmse",
    ],
}
SPACING_HZ = 30e3
PERIOD = {"nr": 0.5e-3 / 14, "ofdm_grid": (128 + 16) / 128 / SPACING_HZ}
# Between the outermost antennas of the sender and of the receiver: TS 38.101-4, annex B.2.3.1.
LEVELS = {"low": (0, 0), "medium": (0.3, 0.9), "medium_a": (0.3, 0.3874), "high": (0.9, 0.9)}


@functools.cache
def default_config(name):
    return origin_of(build(*TINY[name])[0]).config


def link_of(name, **changes):
    """What `build` gives for these keys, without the time that composing a config and a receiver takes."""
    config = default_config(name)
    if "channel_format" in changes:
        changes["channel_format"] = config["link"]["channel_format"] | changes["channel_format"]
    return build_link(config | {"link": config["link"] | changes})


def grid_link(name, inputs=1, **changes):
    return link_of(name, **{"layers" if name == "nr" else "streams": inputs}, **changes)


def taps_of(link, frames):
    return link.simulate(frames, snr_db=10.0, generator=generator())[0].taps.numpy()


def power(values, axis=None):
    return np.mean(abs(values) ** 2, axis)


def assert_correlation(values, axis, lag, expected):
    """1 − Re R is half the mean squared difference, which is measured to a few percent however small it is."""
    values = np.moveaxis(values, axis, 0)
    early, late = values[:-lag], values[lag:]
    gap = 1 - np.real(expected)
    assert power(late - early) / 2 / power(values) == pytest.approx(gap, rel=0.1, abs=1e-6)
    turn = np.mean(late * early.conj()).imag / power(values)
    assert turn == pytest.approx(np.imag(expected), abs=0.08 * gap**0.5 + 1e-6)


def linear(decibels):
    return 10 ** (decibels / 10) / np.sum(10 ** (decibels / 10))


class TDL:
    """The correlations that TR 38.901, 7.7.2 and TS 38.101-4, B.2.3 give a profile."""

    def __init__(self, profile, spread_ns, level="low"):
        table = PROFILES[profile]
        delays, decibels = map(np.array, table.columns())
        self.delays = 1e-9 * delays * (spread_ns if table.scaled else 1)
        self.powers = linear(decibels)
        self.direct = self.powers[0] * table.specular
        self.level = level

    def in_time(self, angle):
        return (1 - self.direct) * special.j0(angle) + self.direct * np.exp(0.7j * angle)

    def in_space(self, receiving, lag, count):
        return LEVELS[self.level][receiving] ** (lag / (count - 1)) ** 2


class CDL:
    """Those of TR 38.901, 7.7.1, averaged over all couplings of the rays and all headings."""

    def __init__(self, profile, spread_ns):
        table = CLUSTERS[profile]
        delays, decibels, *centres = np.array(table.rows()).T
        self.delays = 1e-9 * delays * spread_ns
        self.powers = linear(decibels)
        offsets = np.tile(np.r_[RAY_OFFSETS, np.negative(RAY_OFFSETS)], (len(delays), 1))
        offsets[0] *= not table.specular
        self.aod, self.aoa, self.zod, self.zoa = (
            np.sin(np.radians(centre[:, None] + spread * offsets))
            for centre, spread in zip(centres, table.spreads, strict=True)
        )

    def in_time(self, angle):
        return self.powers @ special.j0(angle * self.zoa).mean(1)

    def in_space(self, receiving, lag, count):
        azimuth, zenith = (self.aod, self.zod) if receiving else (self.aoa, self.zoa)
        return self.powers @ np.exp(1j * np.pi * lag * azimuth[:, None] * zenith[..., None]).mean((1, 2))


def model_of(profile, spread_ns, level="low"):
    return CDL(profile, spread_ns) if profile in CLUSTERS else TDL(profile, spread_ns, level)


def assert_statistics(gains, name, model, doppler_hz, random_doppler=False):
    """Of one user's `gains` [frames, antennas, inputs, symbols, subcarriers]."""
    np.testing.assert_allclose(power(gains, (0, 3, 4)), 1, rtol=0.1)
    for lag in (1, 11):
        turns = lag * SPACING_HZ * model.delays
        assert_correlation(gains, 4, lag, model.powers @ np.exp(-2j * np.pi * turns))
    shifts = doppler_hz * ((np.arange(50) + 0.5) / 50 if random_doppler else np.ones(1))
    for lag in (1, 4, 9):
        angles = 2 * np.pi * shifts * lag * PERIOD[name]
        assert_correlation(gains, 3, lag, np.mean([model.in_time(angle) for angle in angles]))
    for axis in (1, 2):
        for lag in range(1, gains.shape[axis]):
            assert_correlation(gains, axis, lag, model.in_space(axis == 1, lag, gains.shape[axis]))


def test_the_clusters_equal_the_published_tables(data):
    for name, profile in CLUSTERS.items():
        table = json.loads((data / f"nr/tables/{name}.json").read_text())
        columns = [table[key] for key in ("delays", "powers", "aod", "aoa", "zod", "zoa")]
        assert np.array(profile.rows()).T.tolist() == columns
        assert profile.spreads == tuple(table[key] for key in ("cASD", "cASA", "cZSD", "cZSA"))
        assert profile.specular == table["los"]


@pytest.mark.parametrize(
    ("name", "profile"),
    [*((name, each) for name in GRIDS for each in PROFILES), *(("nr", each) for each in CLUSTERS)],
)
def test_each_profile_has_its_power_delay_spread_doppler_spectrum_and_antenna_correlation(name, profile):
    spread = {} if profile[5:] else {"delay_spread_ns": 250.0}
    model = model_of(profile, 250)
    rms = np.sqrt(model.powers @ model.delays**2 - (model.powers @ model.delays) ** 2)
    assert 1e9 * rms == pytest.approx(float(profile[5:] or 250), rel=0.05)
    link = grid_link(name, 2, antennas=2, profile=profile, doppler_hz=3000.0, **spread)
    assert_statistics(taps_of(link, 800), name, model, 3000)


@pytest.mark.parametrize("level", list(LEVELS)[1:])
@pytest.mark.parametrize(
    ("name", "profile", "inputs", "antennas"),
    [
        ("nr", "TDL-A30", 2, 4),
        ("ofdm_grid", "TDL-B100", 3, 2),
        ("nr", "TDL-E", 2, 2),
        ("ofdm_grid", "TDL-D30", 2, 4),
    ],
)
def test_a_correlation_level_holds_for_all_paths_the_direct_one_too(name, profile, inputs, antennas, level):
    link = grid_link(name, inputs, antennas=antennas, profile=profile, doppler_hz=3000.0, correlation=level)
    assert_statistics(taps_of(link, 1200), name, model_of(profile, 100, level), 3000)


@pytest.mark.parametrize("level", ["low", "medium"])
def test_the_direct_path_keeps_the_rice_factor_at_each_antenna(level):
    gains = taps_of(link_of("ofdm_grid", antennas=3, profile="TDL-D", correlation=level), 1000)
    np.testing.assert_allclose(power(gains**2, (0, 2, 3, 4)), 2 - TDL("TDL-D", 100).direct ** 2, rtol=0.1)


@pytest.mark.parametrize(("name", "profile"), [("ofdm_grid", "TDL-C"), ("nr", "TDL-D"), ("nr", "CDL-B")])
def test_a_random_doppler_shift_is_uniform_up_to_its_setting(name, profile):
    link = link_of(name, profile=profile, doppler_hz=4000.0, random_doppler=True)
    assert_statistics(taps_of(link, 2000), name, model_of(profile, 100), 4000, random_doppler=True)


def test_each_user_has_their_own_entry_of_each_list_and_fades_independently():
    lists = {
        "profile": ["TDL-A", "CDL-C"],
        "delay_spread_ns": [30.0, 200.0],
        "doppler_hz": [4000.0, 2000.0],
        "random_doppler": [True, False],
        "correlation": ["high", "low"],
    }
    gains = taps_of(link_of("nr", users=2, layers=2, antennas=2, **lists), 1500)
    assert_statistics(gains[:, :, :2], "nr", TDL("TDL-A", 30, "high"), 4000, random_doppler=True)
    assert_statistics(gains[:, :, 2:], "nr", CDL("CDL-C", 200), 2000)
    assert_correlation(gains, 2, 2, 0)


@pytest.mark.parametrize(("tpmi", "expected"), [(0, 0.5), (2, 1.9), (3, 0.1)])
def test_a_precoder_adds_its_correlated_ports(tpmi, expected):
    link = link_of("nr", users=2, antenna_ports=2, tpmi=tpmi, correlation="high", doppler_hz=3000.0)
    np.testing.assert_allclose(power(taps_of(link, 600), (0, 1, 3, 4)), expected, rtol=0.1)


def test_retransmissions_meet_independent_channels_of_unit_power():
    sent, _ = link_of("nr", rv=[0, 2], antennas=2).simulate(800, snr_db=0.0, generator=generator())
    assert power(sent.paths.numpy()) == pytest.approx(1, rel=0.1)
    assert_correlation(sent.paths.numpy(), 3, 14, 0)


@pytest.mark.parametrize("name", GRIDS)
def test_the_radios_impairments_have_the_sizes_of_their_settings(name):
    def gains(**keys):
        return taps_of(link_of(name, profile="TDL-A", delay_spread_ns=1e-3, doppler_hz=0.0, **keys), 800)

    def angles(values, axis, lag):
        values = np.moveaxis(values, axis, 0)
        return np.angle(values[lag] * values[0].conj())

    delays = -angles(gains(timing_error=6.0), 4, 1) * 128 / (2 * np.pi)
    np.testing.assert_allclose(np.quantile(delays, [0, 0.25, 0.75, 1]), [0, 1.5, 4.5, 6], atol=0.25)
    symbol = PERIOD[name] * SPACING_HZ
    np.testing.assert_allclose(angles(gains(carrier_offset=-0.03), 3, 5), -0.3 * np.pi * symbol, rtol=1e-3)
    walk = angles(gains(phase_noise=0.1), 3, 9)  # each symbol's phase is the walk's mean over its FFT window
    assert walk.var() == pytest.approx(0.01 * (9 - 1 / (3 * symbol)), rel=0.12)


@pytest.mark.parametrize("name", GRIDS)
def test_an_antennas_gain_is_uniform_in_db_and_scales_all_that_it_receives(name):
    link = link_of(name, antennas=2, gain_spread_db=12.0, carrier_offset=0.1)
    sent, seen = link.simulate(800, snr_db=60.0, generator=generator())
    squares = 1e6 * seen.noise_variance.numpy()
    np.testing.assert_allclose(
        np.quantile(10 * np.log10(squares), [0, 0.25, 0.75, 1]), [-12, -6, 6, 12], atol=0.8
    )
    assert np.mean(power(sent.taps.numpy(), (2, 3, 4)) / squares) == pytest.approx(np.sinc(0.1) ** 2, rel=0.1)
    leak = (seen.samples - sent.taps[:, :, 0] * sent.symbols).numpy()
    assert float(sent.drift.mean()) == pytest.approx(power(leak), rel=0.15)


def array_responses(count, antennas, taps=4):
    """The antennas are correlated, and each is twice as strong as the one before."""
    random = np.random.default_rng(0)
    own, common = (random.normal(size=(count, size, taps, 2)) @ [1, 1j] for size in (antennas, 1))
    return (own + 2 * common) * 2 ** (np.arange(antennas)[:, None] / 2)


def saved(folder, responses):
    np.save(folder / "responses.npy", responses)
    return str(folder / "responses.npy")


def rows_drawn(link, responses, frames=60):
    """Which of `responses` [count, antennas, taps] each block or stream got at all antennas. It must be one of them."""
    taps = taps_of(link, frames)
    if taps.ndim == 5:
        assert (taps == taps[:, :, :, :1]).all()
        bins = link.frame.bins
        expected = responses @ np.exp(-2j * np.pi * np.outer(np.arange(responses.shape[2]), bins) / 128)
        taps = taps[:, :, :, 0]
    else:
        taps = taps if taps.ndim == 4 else taps[:, None]
        expected = np.pad(responses, ((0, 0), (0, 0), (0, taps.shape[3] - responses.shape[2])))
    misfit = abs(taps.swapaxes(1, 2)[:, :, None] - expected).max((3, 4))
    assert misfit.min(2).max() < 1e-4
    return misfit.argmin(2)


def scaled(responses, scaling="each"):
    energies = np.sum(abs(responses) ** 2, 2, keepdims=True)
    return responses / np.sqrt(energies if scaling == "each" else energies.mean())


ARRAY_LINKS = [
    ("nr", {}),
    ("nr", {"users": 2, "layers": 2}),
    ("ofdm_grid", {}),
    ("ofdm_grid", {"streams": 3}),
    ("sc_uwb", {}),
    ("sc_underwater", {"velocity": 0.0}),
]


@pytest.mark.parametrize(("antennas", "scaling"), [(3, "each"), (2, "mean"), (1, "mean")])
@pytest.mark.parametrize(("name", "keys"), ARRAY_LINKS)
def test_an_arrays_file_gives_its_first_antennas_together_at_unit_power(
    tmp_path, name, keys, antennas, scaling
):
    responses = array_responses(5, 3)
    file = {"channel_file": saved(tmp_path, responses), "channel_format": {"scaling": scaling}}
    rows = rows_drawn(
        link_of(name, antennas=antennas, **file, **keys), scaled(responses[:, :antennas], scaling), 200
    )
    for column in rows.T:
        np.testing.assert_allclose(np.bincount(column, minlength=5), 40, atol=20)
    if name in GRIDS and antennas > 1:  # senders with one response could not be told apart
        assert all(len(set(row)) == len(row) for row in rows)


@pytest.mark.parametrize("shape", [(1, 2, 4), (5, 2, 1)])
@pytest.mark.parametrize("name", [*GRIDS, "sc_uwb"])
def test_an_array_may_have_one_response_or_one_tap(tmp_path, name, shape):
    responses = array_responses(*shape)
    rows_drawn(link_of(name, antennas=2, channel_file=saved(tmp_path, responses)), scaled(responses))


def test_users_with_precoders_each_combine_their_own_ports_responses(tmp_path):
    responses = array_responses(5, 2)
    link = link_of(
        "nr", users=2, antennas=2, antenna_ports=2, tpmi=0, channel_file=saved(tmp_path, responses)
    )
    rows = rows_drawn(link, scaled(responses) / 2**0.5)
    assert (rows[:, 0] != rows[:, 1]).all()


@pytest.mark.parametrize("name", GRIDS)
def test_an_arrays_file_that_is_too_small_is_refused(tmp_path, name):
    path = saved(tmp_path, array_responses(2, 2))
    with pytest.raises(
        UnfoldError, match=r"responses\.npy: holds responses at 2 antennas, but the link has 3"
    ):
        link_of(name, antennas=3, channel_file=path)
    with pytest.raises(UnfoldError, match=r"responses\.npy: each of the 3 sending antennas"):
        grid_link(name, 3, antennas=2, channel_file=path)


@pytest.mark.parametrize("name", GRIDS)
def test_a_file_of_one_antenna_gives_each_pair_of_antennas_a_draw_of_its_own(tmp_path, name):
    responses = np.array([[1, 1j, 0], [-1, -1j, 0], [0, 0, 1], [0, 0, -1]])
    gains = taps_of(grid_link(name, 2, antennas=2, channel_file=saved(tmp_path, responses)), 1500)
    assert power(gains) == pytest.approx(1, rel=0.05)
    assert_correlation(gains, 1, 1, 0)
    assert_correlation(gains, 2, 1, 0)


@pytest.mark.parametrize("name", ["ofdm_uwb", "ofdm_sparse"])
def test_a_link_without_antennas_draws_from_all_of_a_file(tmp_path, name):
    responses = array_responses(2, 2)
    rows = rows_drawn(
        link_of(name, channel_file=saved(tmp_path, responses)), scaled(responses).reshape(4, 1, 4)
    )
    assert set(rows.ravel()) == {0, 1, 2, 3}


@pytest.mark.parametrize("name", GRIDS)
def test_a_files_gain_on_the_subcarriers_in_use_is_pointed_out(tmp_path, name, caplog):
    gains = taps_of(link_of(name, channel_file=saved(tmp_path, np.array([[1, 1, 1 + 0j]]))), 1)
    assert f"mean gain of {10 * np.log10(power(gains)):+.1f} dB" in caplog.text
    caplog.clear()
    link_of(name, channel_file=saved(tmp_path, np.array([[0, 1j]])))
    assert "mean gain" not in caplog.text


@pytest.mark.parametrize(("hydrophones", "chosen"), [(None, [0, 1]), ([2, 0], [2, 0])])
@pytest.mark.parametrize("name", [*GRIDS, "sc_uwb"])
def test_a_soundings_snapshots_keep_their_hydrophones_together(
    tmp_path, monkeypatch, name, hydrophones, chosen
):
    monkeypatch.setitem(RATES, "fs_delay", 4e6 if name == "sc_uwb" else 128 * SPACING_HZ)
    responses = array_responses(5, 3)
    path = str(save_uwa(tmp_path / "sea.mat", responses.T))
    link = link_of(name, antennas=2, channel_file=path, channel_format={"hydrophones": hydrophones})
    rows_drawn(link, scaled(responses[:, chosen]))


def test_a_tables_delays_stay_as_far_apart_as_they_are(tmp_path, caplog):
    (path := tmp_path / "paths.csv").write_text("delay_ns,re,im\n0,3,0\n500,0,4\n1250,12,0\n")
    rows_drawn(link_of("sc_uwb", channel_file=str(path)), np.array([[[3, 0, 4j, 0, 0, 12]]]) / 13)
    path.write_text("delay_us,re,im\n0,3,0\n2,0,4\n")  # one sample beyond the link's taps
    rows_drawn(link_of("sc_uwb", channel_file=str(path)), np.array([[[0.6, 0.8j]]]))
    assert "each is taken as one tap" in caplog.text
    path.write_text("delay,re,im\n0,3,0\n3,0,4\n")
    link_of("sc_uwb", channel_file=str(path))
    assert "steps of 3 in its column delay are taken as one tap" in caplog.text


@pytest.mark.parametrize(
    ("name", "environment", "spread_ns"),
    [
        ("ofdm_uwb", "CM1", 16.3),
        ("ofdm_uwb", "CM2", 19.0),
        ("ofdm_uwb", "CM3", 10.1),
        ("sc_uwb", "CM5", 28.8),
        ("sc_uwb", "CM6", 78.3),
    ],
)
def test_sampled_saleh_valenzuela_responses_have_unit_energy_and_the_models_delay_spread(
    name, environment, spread_ns
):
    size = {"subcarriers": 256} if name == "ofdm_uwb" else {"block_length": 512, "spectral_efficiency": 0.2}
    link = link_of(
        name, environment=environment, taps=256, bandwidth_mhz=300.0, precursor=8, blocks=1, **size
    )
    powers = abs(taps_of(link, 400)[:, 0]) ** 2
    np.testing.assert_allclose(powers.sum(1), 1, rtol=1e-4)
    delays = np.arange(256) / 0.3
    assert np.sqrt(powers @ delays**2 - (powers @ delays) ** 2).mean() == pytest.approx(spread_ns, rel=0.1)


@pytest.mark.parametrize("environment", ["CM6", "made_up"])
def test_a_modelled_array_has_unit_energy_and_independent_antennas_and_blocks(environment):
    taps = taps_of(link_of("sc_uwb", antennas=2, environment=environment), 600)
    np.testing.assert_allclose(np.sum(abs(taps) ** 2, 3), 1, rtol=1e-4)
    assert_correlation(taps, 1, 1, 0)
    assert_correlation(taps, 2, 1, 0)


def test_sparse_taps_have_their_density_and_decay():
    taps = taps_of(link_of("ofdm_sparse", sparsity=0.4, half_power_delay=5.0, blocks=4), 2000)
    profile = 2 ** (-np.arange(12) / 5)
    assert np.mean(taps != 0) == pytest.approx(0.4, abs=0.01)
    np.testing.assert_allclose(power(taps, (0, 1)), profile / profile.sum(), rtol=0.1)
    assert_correlation(taps, 1, 1, 0)
    assert_correlation(taps, 2, 1, 0)


@pytest.mark.parametrize(("fading", "from_file"), [("ar1", False), ("jakes", False), ("jakes", True)])
def test_packets_have_their_power_profile_and_doppler_spectrum(tmp_path, fading, from_file):
    profile = np.exp(-0.5 * np.arange(4))
    source = {"channel_file": saved(tmp_path, 1j * profile[None] ** 0.5)} if from_file else {"decay": 0.5}
    taps = taps_of(link_of("ofdm_doppler", ofdm_symbols=6, doppler=0.08, fading=fading, **source), 1500)
    np.testing.assert_allclose(power(taps, (0, 1)), profile / profile.sum(), rtol=0.1)
    for lag in (1, 5):
        angle = 2 * np.pi * 0.08
        assert_correlation(
            taps, 1, lag, special.j0(angle) ** lag if fading == "ar1" else special.j0(angle * lag)
        )
    assert_correlation(taps, 2, 1, 0)


@pytest.mark.parametrize("fading", ["ar1", "jakes"])
def test_underwater_rays_have_their_power_and_doppler_spread_at_independent_hydrophones(fading):
    link = link_of("sc_underwater", antennas=2, doppler_spread_hz=8.0, fading=fading)
    gains = link.simulate(500, snr_db=10.0, generator=generator())[0].paths.numpy()
    np.testing.assert_allclose(power(gains, (0, 1, 3)), 1 / 3, rtol=0.1)
    for lag in (1, 60):
        angle = 2 * np.pi * 8 / 1600 * lag
        assert_correlation(gains, 3, lag, np.exp(-angle) if fading == "ar1" else special.j0(angle))
    assert_correlation(gains, 1, 1, 0)


def test_underwater_rays_come_at_their_delays_with_the_energy_of_a_sampled_pulse():
    link = link_of("sc_underwater", delays_ms=[0, 5.3125], roll_off=0.8, velocity=0.0, doppler_spread_hz=0.0)
    profile = power(taps_of(link, 2000), (0, 1))
    first, second = profile[: link.channel.lead + 4], profile[link.channel.lead + 4 :]
    assert first[link.channel.lead] == pytest.approx(0.5, rel=0.07)
    assert second.sum() == pytest.approx(0.5 * (1 - 0.8 / 2), rel=0.07)  # half a symbol off the samples
    assert np.average(4 + np.arange(len(second)), weights=second) == pytest.approx(8.5, abs=0.02)


def test_a_channels_roll_off_that_the_link_overrules_is_pointed_out(caplog):
    UnderwaterLink(
        UnderwaterChannel(20, delays_ms=(0.0,), roll_off=0.5), block_length=64, pilots=8, coded=False
    )
    assert "its channel's 0.5 has no effect" in caplog.text


@pytest.mark.parametrize("kind", ["uwa", "watermark"])
def test_a_replay_has_unit_power_and_its_files_delays_and_doppler_shifts(tmp_path, kind):
    taps = np.zeros_like(moving_taps())
    for delay, gain, shift_hz in ((0, 3, 1.5), (20, 4, -0.5)):  # 5 ms apart
        taps[delay] = gain * np.exp(2j * np.pi * shift_hz * np.arange(60) / RATES["fs_time"]) * [[1], [7j]]
    if kind == "uwa":
        path = save_uwa(tmp_path / "sea.mat", taps)
    else:
        path, _ = (save_watermark(tmp_path / f"sea_00{index + 1}.mat", taps[:, index]) for index in (0, 1))
    link = link_of("sc_underwater", antennas=2, channel_file=str(path))
    sent, seen = link.simulate(20, snr_db=60.0, generator=generator())
    np.testing.assert_allclose(power(seen.samples.numpy(), (0, 2, 3)), 1, rtol=0.05)
    np.testing.assert_allclose(sent.taps[:, 1], 1j * sent.taps[:, 0], atol=1e-4)
    ends = link.paths.taps_at(sent.paths.map(torch.Tensor.flatten), torch.tensor([0.0, 128.0])).numpy()
    first = power(ends, (0, 1)).argmax() - 8
    np.testing.assert_allclose(power(ends, (0, 1))[[first, first + 8]], [0.36, 0.64], rtol=0.02)
    turns = np.angle(np.mean(ends[:, 1] * ends[:, 0].conj(), 0))[[first, first + 8]]
    np.testing.assert_allclose(turns / (2 * np.pi * 128 / 1600), [1.5, -0.5], rtol=0.02)


@pytest.mark.parametrize("name", SMALL)
def test_the_received_power_over_the_noise_is_the_snr(name):
    link = link_of(name)
    loud, quiet = (link.simulate(1000, snr_db=level, generator=generator()) for level in (100.0, 3.0))
    assert power((quiet[1].samples - loud[1].samples).numpy()) == pytest.approx(10**-0.3, rel=0.02)
    assert power(loud[1].samples.numpy()) == pytest.approx(power(loud[0].symbols.numpy()), rel=0.08)
