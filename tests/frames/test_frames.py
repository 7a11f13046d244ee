"""Frames, layouts and links against transmitters in plain NumPy."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import io, special

import unfold
from unfold.channels import DopplerChannel, SparseChannel, UnderwaterChannel
from unfold.config.assemble import build_link
from unfold.config.compose import compose
from unfold.evaluation.tally import score
from unfold.links import AWGNLink, OFDMLink, PacketLink, SingleCarrierLink, UnderwaterLink
from unfold.links.link import UnknownLink
from unfold.links.precoded import PrecodedLink
from unfold.modulation import QAM, Constellation
from unfold.modulation.streams import StreamConstellations, constellation_of

QPSK = np.array([1, 1j, -1j, -1])
PSK8 = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)
LEVELS = np.array([3, 1, -3, -1]) / np.sqrt(10)
QAM16 = (LEVELS[None] + 1j * LEVELS[:, None]).ravel()
SHORT = unfold.LDPCCode.irregular(192, 96)
LONG = unfold.LDPCCode.irregular(432, 201)


def generator():
    return torch.Generator().manual_seed(0)


def symbols_of(messages, code, points, order=None):
    """One stream's data symbols [frames, count] for its messages [frames, bits]."""
    words = messages if code is None else code.encode(messages.reshape(-1, code.k)).numpy()
    words = words.reshape(len(messages), -1)
    words = words if order is None else words.reshape(-1, len(order))[:, order]
    bits = len(points).bit_length() - 1
    return points[words.reshape(len(messages), -1, bits) @ (1 << np.arange(bits)[::-1])]


def noise(random, shape, deviation):
    return random.normal(size=(*shape, 2)) @ [deviation, 1j * deviation]


class Streams:
    """Three streams on a comb of pilots: two codewords of QPSK, one of 8-PSK on fewer elements, and uncoded QPSK."""

    points = (QPSK, PSK8, QPSK)
    codes = (SHORT, LONG, None)
    sizes = (192, 201, 192)
    word_sizes = (96, 96, 201, 192)

    def __init__(self):
        random = np.random.default_rng(0)
        self.pilots = np.zeros((3, 5, 48), complex)
        self.data = np.zeros((3, 5, 48), bool)
        for stream, symbols in enumerate((4, 3, 2)):
            self.pilots[stream, 0, stream::3] = 1j ** random.integers(4, size=16)
            self.data[stream, 1 : 1 + symbols] = True
        self.orders = [random.permutation(192), random.permutation(432), None]
        self.code = list(self.codes)
        self.frame = unfold.ResourceGrid(
            self.pilots, self.data, list(self.points), fft_size=64, max_delay=3, order=self.orders
        )

    def sent(self, messages):
        x = np.repeat(self.pilots[None], len(messages), 0)
        for stream, own in enumerate(np.split(messages, np.cumsum(self.sizes)[:-1], 1)):
            x[:, stream, self.data[stream]] = symbols_of(
                own, self.codes[stream], self.points[stream], self.orders[stream]
            )
        return x

    def received(self, x, random):
        gains = noise(random, (len(x), 6, 3, 2), 0.5)
        channel = gains @ np.exp(-2j * np.pi * np.outer([0.3, 2.2], np.arange(-24, 24)) / 64)
        return np.einsum("fask,fstk->fatk", channel, x) + noise(random, (len(x), 6, 5, 48), 0.03)


class Blocks:
    """Three blocks with a unique word, and more pilots in the first. They carry four codewords, or none."""

    def __init__(self, code):
        random = np.random.default_rng(0)
        self.pilots = np.zeros((3, 104), complex)
        self.pilots[:, -24:] = 5 * np.exp(1j * np.pi * np.arange(24) ** 2 / 24)
        self.pilots[0, :48] = 5 * 1j ** random.integers(4, size=48)
        self.data = self.pilots == 0
        self.code = code
        self.order = random.permutation(768)
        self.word_sizes = (768,) if code is None else (96,) * 4
        self.frame = unfold.BlockFormat(self.pilots, self.data, 5 * QAM16, max_delay=3, order=self.order)

    def sent(self, messages):
        x = np.repeat(self.pilots[None], len(messages), 0)
        x[:, self.data] = symbols_of(messages, self.code, 5 * QAM16, self.order)
        return x

    def received(self, x, random):
        spectrum = np.fft.fft(x)[:, None] * np.fft.fft(noise(random, (len(x), 3, 1, 3), 0.4), 104)
        return np.fft.ifft(spectrum) + noise(random, spectrum.shape, 0.05)


class UncodedGrid:
    word_sizes = (4 * 3 * 32,)
    code = None

    def __init__(self):
        self.pilots = np.zeros((1, 4, 32), complex)
        self.pilots[0, 0] = 1
        self.frame = unfold.ResourceGrid(self.pilots, self.pilots == 0, QAM16, max_delay=3)

    def sent(self, messages):
        x = np.repeat(self.pilots[None], len(messages), 0)
        x[:, self.pilots == 0] = symbols_of(messages, None, QAM16)
        return x

    def received(self, x, random):
        samples = x * (1 + noise(random, (len(x), 2, 1, 1), 0.2)) * np.exp(-0.2j * np.arange(32))
        return samples + noise(random, samples.shape, 0.02)


CASES = {
    "streams": Streams(),
    "blocks": Blocks(SHORT),
    "uncoded blocks": Blocks(None),
    "uncoded grid": UncodedGrid(),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@each_case
def test_a_link_sends_what_numpy_sends_with_the_noise_that_it_states(case):
    link = unfold.link_for(case.frame, case.code, antennas=2, profile="TDL-A30")
    sent, seen = link.simulate(64, ebn0_db=3.0, generator=generator())
    x, taps = case.sent(sent.bits.numpy()), sent.taps.numpy()
    np.testing.assert_allclose(sent.symbols, x, atol=1e-5)
    assert link.word_sizes == list(case.word_sizes)
    if isinstance(case, Blocks):
        delays = np.arange(case.frame.taps) - case.frame.lead
        clean = sum(taps[..., [tap]] * np.roll(x, delay, -1)[:, None] for tap, delay in enumerate(delays))
    else:
        clean = (taps * x[:, None]).sum(2)
    bit_energy = (abs(x) ** 2).sum() / sent.bits.numel()
    assert (abs(seen.samples.numpy() - clean) ** 2).mean() == pytest.approx(bit_energy / 10**0.3, rel=0.03)


@each_case
def test_a_receiver_decodes_what_numpy_sends(case):
    random = np.random.default_rng(1)
    messages = random.integers(2, size=(3, sum(case.word_sizes)))
    decoded = unfold.receiver_for(case.frame, case.code)(case.received(case.sent(messages), random))
    assert np.array_equal(decoded.bits, messages)
    checks = [size in (96, 201) for size in case.word_sizes]
    assert (decoded.success == all(checks)).all()
    assert len(checks) == 1 or decoded.word_success.tolist() == [checks] * 3


@pytest.mark.parametrize(("name", "snr_db"), [("streams", 5.0), ("blocks", 5.0)])
def test_errors_are_counted_for_each_codeword(name, snr_db, monkeypatch, tmp_path):
    case = CASES[name]
    link = unfold.link_for(case.frame, case.code, antennas=3, profile="TDL-A30")
    receiver = unfold.receiver_for(case.frame, case.code, turbo_iterations=2)
    batches = []

    def noting(receiver, sent, seen, words):
        batches.append((receiver(seen).bits != sent.bits).numpy())
        return score(receiver, sent, seen, words)

    monkeypatch.setattr("unfold.evaluation.monte_carlo.score", noting)
    (row,) = unfold.evaluate(link, receiver, snr_db=[snr_db], max_frames=48, out=tmp_path).rows
    wrong = np.concatenate(batches)
    lost = sum(word.any(1).sum() for word in np.split(wrong, np.cumsum(case.word_sizes)[:-1], 1))
    assert 0 < lost < 48
    assert (row["frames"], row["frame_errors"]) == (48, lost)
    assert (row["bits"], row["bit_errors"]) == (wrong.size, wrong.sum())
    assert row["nmse_db"] < -3


def test_a_profile_reaches_blocks_with_its_delays_and_its_doppler():
    frame = CASES["blocks"].frame
    link = unfold.link_for(frame, None, profile="TDL-A30", rate_hz=1e7, doppler_hz=15_000)
    taps = link.simulate(1500, snr_db=0.0, generator=generator())[0].taps[:, 0].numpy()
    delays_ns = np.array([0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290])  # TS 38.101-4, table B.2.1.1-2
    powers = 10 ** (np.array([-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2]) / 10)
    time = np.arange(frame.taps)[:, None] - frame.lead - delays_ns / 100
    expected = (np.sinc(time) * np.cos(np.pi * time / 4) / (1 - time**2 / 4 + 1e-12)) ** 2 @ powers
    np.testing.assert_allclose((abs(taps) ** 2).mean((0, 1)), expected / expected.sum(), rtol=0.1, atol=1e-4)
    correlation = (taps[:, 0] * taps[:, 2].conj()).sum().real / (abs(taps[:, 0]) ** 2).sum()
    assert correlation == pytest.approx(special.j0(2 * np.pi * 15_000 * 208 / 1e7), abs=0.06)


def test_a_channel_file_reaches_blocks_from_the_delay_zero(tmp_path):
    np.save(tmp_path / "taps.npy", np.array([[0.6, 0, 0.8j]] * 2))
    link = unfold.link_for(CASES["blocks"].frame, SHORT, antennas=2, channel_file=tmp_path / "taps.npy")
    sent, seen = link.simulate(2, snr_db=200.0, generator=generator())
    expected = 0.6 * sent.symbols + 0.8j * sent.symbols.roll(2, -1)
    torch.testing.assert_close(seen.samples, expected[:, None].expand(-1, 2, -1, -1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("blocks", {"scs_khz": 30}, "scs_khz: is not for a BlockFormat"),
        ("blocks", {"phase_noise": 0.1}, "phase_noise: is not for a BlockFormat"),
        ("streams", {"rate_hz": 1e6}, "rate_hz: is not for a ResourceGrid"),
        ("blocks", {"doppler_hz": 5}, "doppler_hz: needs rate_hz"),
        ("blocks", {"rate_hz": 1e8}, "rate_hz: puts the last path 259.5 symbols late"),
        ("streams", {"code": [SHORT, LONG]}, "code: lists 2 codes for 3 streams"),
        ("streams", {"code": SHORT}, "code: sends 192 bits, but stream 1's 144 data elements hold 432"),
        ("streams", {"code": "code.alist"}, "code: expected a code"),
    ],
)
def test_link_for_refuses_what_it_cannot_simulate(name, options, message):
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.link_for(CASES[name].frame, **{"code": None} | options)


def test_link_for_warns_of_keys_that_do_nothing_to_blocks(tmp_path, caplog):
    pilots = np.r_[np.zeros(24), np.ones(8)]
    frame = unfold.BlockFormat(pilots, pilots == 0, QPSK, max_delay=4)
    np.save(tmp_path / "taps.npy", np.array([[0.6, 0.8j]] * 2))
    unfold.link_for(frame, None, rate_hz=1e6, doppler_hz=50)
    unfold.link_for(frame, None, channel_file=tmp_path / "taps.npy", profile="TDL-A", roll_off=0.5)
    assert [message.split()[0].strip(":") for message in caplog.messages] == [
        "doppler_hz",
        "profile",
        "roll_off",
    ]


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_points_and_an_order_may_be_one_row_or_column_for_all_streams(shape):
    pilots, order = CASES["streams"].pilots, np.arange(384)[::-1]
    data = ~pilots.any(0)
    plain = unfold.ResourceGrid(pilots, data, QPSK, order=order)
    nested = unfold.ResourceGrid(
        pilots, data, QPSK.reshape(shape).tolist(), order=order.reshape(shape).tolist()
    )
    assert np.array_equal(nested.points, QPSK)
    assert np.array_equal(nested.layout(SHORT).order, plain.layout(SHORT).order)


def test_a_matlab_file_gives_streams_that_differ_and_their_known_bits(tmp_path):
    case = CASES["streams"]
    known = np.full((3, 5, 48, 3), -1)
    known[1, 1, :8, 0] = 1
    points = np.stack([np.resize(own, 8) for own in case.points])
    arrays = {"pilots": case.pilots.T, "data": case.data.T, "known_bits": known.transpose(2, 1, 0, 3)}
    io.savemat(tmp_path / "grid.mat", arrays | {"points": points, "max_delay": 8.0, "lead": 2.0})
    link = build_link(compose(["link=ofdm_grid", f"link.grid_file={tmp_path / 'grid.mat'}"]))
    assert link.frame.coded_bits == [384, 424, 192] and link.word_sizes == [192, 212, 96]
    symbols = link.simulate(4, 10.0, generator=generator())[0].symbols[:, 1, 1, :8].numpy()
    assert abs(symbols[..., None] - PSK8[4:]).min(-1).max() < 1e-6


LINKS = {
    "awgn": lambda: AWGNLink(SHORT, qam=16),
    "ofdm": lambda: OFDMLink(
        SparseChannel(8), subcarriers=64, pilots=8, training_bits=5, code=SHORT, blocks=2
    ),
    "single carrier": lambda: SingleCarrierLink(SparseChannel(8), block_length=80, pilots=16, code=SHORT),
    "underwater": lambda: UnderwaterLink(
        UnderwaterChannel(40, delays_ms=(0.0,)), block_length=128, pilots=64
    ),
    "packets": lambda: PacketLink(DopplerChannel(8, ofdm_symbols=3), puncturing=(1, 1, 1, 0)),
    "precoded": lambda: PrecodedLink(SparseChannel(8), block_length=256, precoded_symbols=48, code=SHORT),
}


@pytest.mark.parametrize("name", LINKS)
def test_a_links_frame_says_all_that_it_sends(name):
    link = LINKS[name]()
    frame, sent = link.frame, link.simulate(1, 10.0, generator=generator())[0]
    bits = frame.known_bits[frame.data].astype(int)
    bits[bits < 0] = sent.codeword[0, link.code.transmitted][frame.order]
    x = frame.pilots.copy()
    x[frame.data] = frame.points[bits @ (1 << np.arange(frame.bits_per_symbol)[::-1])]
    x = x @ frame.precoder.T if name == "precoded" else x
    np.testing.assert_allclose(sent.symbols[0], x.reshape(sent.symbols.shape[1:]), atol=1e-5)
    again = UnknownLink(frame, link.code).transmit(sent.bits).symbols
    np.testing.assert_allclose(again.view_as(sent.symbols), sent.symbols, atol=1e-5)


@each_case
def test_soft_symbols_of_certain_bits_are_the_sent_ones(case):
    link = UnknownLink(case.frame, case.code)
    messages = np.random.default_rng(0).integers(2, size=(2, link.code.k))
    llr = 100.0 - 200 * link.code.encode(messages)
    for layout in (link.layout, link.layout.at_data()):
        mean, variance = layout.soft_symbols(layout.to_grid(llr))
        np.testing.assert_allclose(mean, case.sent(messages), atol=1e-4)
        assert variance.max() < 1e-6 and torch.equal(layout.from_grid(layout.to_grid(llr)), llr)
        unsure = layout.soft_symbols(layout.to_grid(0 * llr))[1][0]
        assert np.array_equal(unsure > 0.5, case.frame.data)


def test_new_points_move_mapper_demapper_and_frame_but_no_other_link():
    grid = CASES["uncoded grid"].frame
    link = unfold.link_for(grid, None)
    link.layout.constellation.points = turned = np.exp(0.3j) * QAM16[::-1]
    sent = link.simulate(1, 10.0, generator=generator())[0]
    np.testing.assert_allclose(
        sent.symbols[0, 0, 1:].flatten(), symbols_of(sent.bits.numpy(), None, turned)[0], 1e-5
    )
    llr = link.layout.constellation.demap(link.layout.data_part(sent.symbols), 0.01)
    assert torch.equal(link.layout.from_grid(llr) < 0, sent.bits == 1)
    np.testing.assert_allclose(link.frame.points, turned, atol=1e-6)
    np.testing.assert_allclose(grid.points, QAM16)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("points", [QAM(16).points(), QAM16, PSK8, [2, -2], [QPSK, PSK8]], ids=len)
def test_a_constellation_matches_the_sum_over_its_points(points, backend):
    random, each = np.random.default_rng(0), points if np.ndim(points[0]) else [points] * 2
    constellation = constellation_of(points, 2).float()
    y, gain = (noise(random, (3, 2, 20), 0.7).astype(np.complex64) for _ in range(2))
    prior = 2 * random.normal(size=(3, 2, constellation.bits, 20)).astype(np.float32)
    precision = np.full((3, 2, 1), 2.0, np.float32)
    with unfold.use_backend(backend):
        got = {
            "moments": np.stack(constellation.moments(prior), 2),
            "posterior": np.stack(constellation.posterior(2 * y, precision, prior), 2),
            "llrs": constellation.llrs(2 * y, precision, prior),
            "demap": constellation.demap(y, 0.5, gain, 0.2, prior),
        }
    for stream, own in enumerate(map(np.array, each)):
        bits = len(own).bit_length() - 1
        labels = np.arange(len(own)) >> np.arange(bits)[::-1, None] & 1
        llr, samples = prior[:, stream, -bits:], y[:, stream, :, None]
        before = np.exp(-llr.swapaxes(1, 2).astype(float) @ labels)
        after = before * np.exp(-2 * abs(samples - own) ** 2)
        spread = 0.5 + 0.2 * abs(own) ** 2
        faded = before * np.exp(-(abs(samples - own * gain[:, stream, :, None]) ** 2) / spread) / spread
        for name, weight in (("moments", before), ("posterior", after)):
            mean, power = (weight @ values / weight.sum(-1) for values in (own, abs(own) ** 2))
            np.testing.assert_allclose(
                got[name][:, stream], np.stack([mean, power - abs(mean) ** 2], 1), atol=1e-3
            )
        for name, weight in (("llrs", after), ("demap", faded)):
            expected = np.log(weight @ (1 - labels.T) / (weight @ labels.T)).swapaxes(1, 2) - llr
            np.testing.assert_allclose(got[name][:, stream, -bits:], expected, atol=2e-3, rtol=1e-3)
        nearest = own[abs(samples - own).argmin(-1)]
        np.testing.assert_allclose(constellation.nearest(y)[:, stream], nearest, atol=1e-6)


def test_the_points_of_qam_are_a_tensor_that_may_also_be_called():
    points = QAM(4).points
    assert points().dtype == np.complex128 and np.allclose(
        points() * 2**0.5, [1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], 1e-14, 0
    )
    for plain in (points + 0, copy.deepcopy(points), pickle.loads(pickle.dumps(points))):
        assert type(plain) is torch.Tensor and np.allclose(plain, points())


def test_the_score_of_a_gain_does_not_depend_on_the_order_of_the_bits():
    """Square QAM has kernels of its own, and the same points with their axes swapped take the general sum."""
    square, general = Constellation(QAM(16).points()), Constellation(QAM(16).points().reshape(4, 4).T.ravel())
    assert square.is_square and not general.is_square
    y, gain = torch.randn(2, 3, 20, dtype=torch.complex64, generator=generator())
    llr = torch.randn(3, 4, 20, generator=generator())
    given = y, gain, torch.full((3, 1), 0.2), torch.full((3, 1), 0.5)
    both = StreamConstellations([general, square]).gain_score(
        *(torch.stack([each, each], 1) for each in given), torch.stack([llr.roll(2, 1), llr], 1)
    )
    for got, expected in zip(both, square.gain_score(*given, llr), strict=True):
        torch.testing.assert_close(got, expected[:, None].expand_as(got), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("points", [QAM(4), PSK8, [QPSK, PSK8]], ids=["QAM", "any", "by stream"])
@pytest.mark.parametrize("edit", [lambda points: points.mul_(1j), lambda points: points.data.real.neg_()])
def test_points_edited_in_place_are_refused_and_not_ignored(points, edit):
    constellation = constellation_of(points, 2)
    bits = torch.zeros(2, constellation.bits, 1)
    before = constellation.map(bits)
    edit(constellation.points)
    with pytest.raises(unfold.UnfoldError, match="points: were edited in place"):
        constellation.map(bits)
    constellation.points *= 2
    torch.testing.assert_close(constellation.map(bits), 2 * before)
