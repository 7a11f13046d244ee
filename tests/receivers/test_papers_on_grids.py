"""The papers' OFDM receivers on users' grids. The frames come from a NumPy transmitter that shares only the encoder."""

import numpy as np
import pytest
import torch
from helpers import frame_errors, generator

import unfold
from unfold.core.errors import SettingError
from unfold.equalizers.ofdm.runs import symbol_runs
from unfold.priors import ChannelStatistics

PSK = 3 * np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8 + 0.2j)
LEVELS = np.array([-3, -1, 3, 1])
QAM = (LEVELS[:, None] * 1j + LEVELS).ravel()  # with the quadrature bits first, and an energy of 10
NAMES = ["gamp", "gamp_trained", "gamp_universal", "rbp", "rbp_trained", "lasso"]


def grid_of(marks, points, bins, fft_size, max_delay, null=None):
    """Pilots of random phase at the `marks`, 2 dB above the data."""
    phases = np.random.default_rng(1).random(marks.shape)
    pilots = marks * np.exp(2j * np.pi * phases) * 1.26 * np.sqrt(np.mean(abs(points) ** 2))
    data = ~marks if null is None else ~marks & ~null
    return unfold.ResourceGrid(pilots, data, points, bins=bins, fft_size=fft_size, max_delay=max_delay)


def staggered():
    """Pilots in every symbol, in the FFT's order, with guard bands, no DC and a few nulls."""
    symbol, column = np.indices((3, 100))
    marks = (column + symbol) % 4 == 0
    return grid_of(marks, PSK, np.r_[1:51, -50:0], 128, 12, null=(symbol == 1) & (column > 90))


def preamble():
    """One symbol of pilots, and then four in each, in a small part of the FFT."""
    symbol, column = np.indices((12, 52))
    return grid_of((symbol == 0) | (column % 14 == 5), QAM, np.arange(200, 252), 1024, 90)


def send(grid, snr_db, frames=4, antennas=1, moves=False, scale=1.0):
    """Three paths between samples; drawn anew for each symbol if the channel `moves`."""
    random = np.random.default_rng(2)
    code = unfold.LDPCCode.irregular(grid.coded_bits, grid.coded_bits // 2)
    bits = random.integers(2, size=(frames, code.k))
    width = grid.bits_per_symbol
    labels = np.asarray(code.encode(bits)).reshape(frames, -1, width) @ (1 << np.arange(width)[::-1])
    sent = np.repeat(grid.pilots, frames, 0)
    sent[:, grid.data[0]] = grid.points[labels]
    shape = frames, antennas, grid.symbols if moves else 1, 3, 1
    paths = np.exp(2j * np.pi * random.random(shape)) * np.sqrt([[0.6], [0.3], [0.1]])
    delays = grid.max_delay * random.random(shape)
    channel = scale * (paths * np.exp(-2j * np.pi * delays * grid.bins / grid.fft_size)).sum(-2)
    clean = channel * sent[:, None]
    noise = scale**2 * np.mean(abs(grid.points) ** 2) / 10 ** (snr_db / 10)
    samples = clean + random.normal(size=(*clean.shape, 2)) @ [1, 1j] * np.sqrt(noise / 2)
    return code, bits, samples, noise, np.broadcast_to(channel, clean.shape)[:, :, None]


def error_db(estimate, channel):
    assert estimate.shape == channel.shape
    return 10 * np.log10(np.sum(abs(estimate.numpy() - channel) ** 2) / np.sum(abs(channel) ** 2))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("grid", "moves", "scale"), [(staggered(), True, 1e-7), (preamble(), False, 3e4)])
def test_a_users_grid_decodes_with_the_noise_told_or_not(name, grid, moves, scale):
    code, bits, samples, noise, channel = send(grid, 16, moves=moves, scale=scale)
    receiver = unfold.receiver_for(grid, code, name=name)
    told, alone = receiver(unfold.Observation(samples, [noise] * 4)), receiver(samples)
    for decoded in (told, alone):
        assert np.array_equal(decoded.bits, bits) and decoded.success.all()
        assert error_db(decoded.channel, channel) < (-16 if name == "lasso" else -22)
    np.testing.assert_allclose(alone.noise_variance, noise, rtol=0.35)


def test_antennas_of_any_gain_add_up():
    code, bits, samples, noise, channel = send(staggered(), 3, antennas=4)
    gains = np.array([1, 30, 0.01, 1])
    receiver = unfold.receiver_for(staggered(), code, name="gamp")
    decoded = receiver(unfold.Observation(samples * gains[:, None, None], np.tile(noise * gains**2, (4, 1))))
    assert np.array_equal(decoded.bits, bits)
    assert error_db(decoded.channel / torch.tensor(gains)[:, None, None, None], channel) < -10
    assert not receiver(samples[:, :1]).success.any()


def test_the_data_improve_on_the_pilots_estimate():
    symbol, column = np.indices((8, 96))
    grid = grid_of((symbol == 3) & (column % 6 == 0), QAM, np.arange(96), 128, 12)
    code, bits, samples, noise, channel = send(grid, 14)
    seen = unfold.Observation(samples, [noise] * 4)
    joint, apart = (unfold.receiver_for(grid, code, name=name)(seen) for name in ("gamp", "lasso"))
    assert np.array_equal(joint.bits, bits)
    assert error_db(joint.channel, channel) < error_db(apart.channel, channel) - 10


def test_a_prior_file_sets_the_taps(tmp_path):
    ChannelStatistics.bernoulli_gaussian(0.5, torch.full((7,), 2 / 7)).save(tmp_path / "short.pt")
    grid = staggered()
    code, bits, samples, noise, _ = send(grid, 16)
    receiver = unfold.receiver_for(grid, code, name="gamp", prior_file=str(tmp_path / "short.pt"))
    sent = grid.layout(code).modulate(code.encode(bits)).numpy()
    for delay, decodes in ((6, True), (10, False)):
        samples = sent * np.exp(-2j * np.pi * delay * grid.bins / 128)
        assert (receiver(unfold.Observation(samples, [noise] * 4)).success == decodes).all()


@pytest.mark.parametrize(
    ("pilots_at", "runs"),
    [
        (lambda symbol, column: column % 4 == symbol % 4, [0, 1, 2, 3, 4, 5]),
        (lambda symbol, column: column % 16 == 8 * (symbol % 2), [0, 0, 1, 1, 2, 2]),
        (lambda symbol, column: (symbol % 5 == 0) & (column % 2 == 0), [0, 0, 0, 1, 1, 1]),
        (lambda symbol, column: (symbol < 2) | (column == 7), [0] * 6),
    ],
)
def test_symbols_share_taps_only_where_they_lack_pilots(pilots_at, runs):
    assert symbol_runs(grid_of(pilots_at(*np.indices((6, 64))), PSK, np.arange(64), 64, 8)).tolist() == runs


def test_grids_that_do_not_fit_are_refused():
    marks = np.indices((2, 64))[1] % 32 == 0
    with pytest.raises(SettingError, match="lie on 2 subcarriers"):
        unfold.receiver_for(grid_of(marks, PSK, np.arange(64), 64, 16), None, name="gamp")
    with pytest.raises(SettingError, match="one stream, but this frame has 2"):
        unfold.build("link=ofdm_grid", "link.streams=2", "link.antennas=2", "receiver=rbp")


@pytest.mark.parametrize("name", ["gamp", "gamp_universal"])
def test_one_layer_of_nr(name):
    link, receiver = unfold.build(
        "link=nr", "link.prbs=4", "link.antennas=2", f"receiver={name}", "device=cpu"
    )
    sent, observation = link.simulate(4, snr_db=20.0, generator=generator())
    decoded = receiver(observation)
    assert frame_errors(decoded, sent) == 0 and error_db(decoded.channel, sent.taps.numpy()) < -24
