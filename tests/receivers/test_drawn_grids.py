"""`receiver_for` on drawn grids, against a textbook receiver that is told the noise and the channel's length."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import unfold

FRAMES = 6
MARGIN_DB = 4  # a frame is easy if the textbook receiver decodes it with so much more noise


def labels(bits):
    return np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1


def drawn_pilots(random, streams, symbols, subcarriers, taps):
    """Where any stream has a pilot. There are about twice as many as taps to find, or more."""
    marks = np.zeros((symbols, subcarriers), bool)
    spacing = int(random.integers(1, max(1, subcarriers // (2 * taps * streams)) + 1))
    kind = random.choice(["first", "last", "rows", "comb", "staggered", "scattered"])
    if kind in ("first", "last", "rows"):
        rows = {"first": [0], "last": [-1], "rows": random.integers(symbols, size=3)}[kind]
        marks[rows, random.integers(spacing) :: spacing] = True
    elif kind == "scattered":
        count = random.integers(3, 9) * taps * streams
        marks.flat[random.permutation(marks.size)[: min(count, marks.size // 2)]] = True
    else:
        spacing = max(spacing, 2)
        for row in range(symbols):
            marks[row, (row if kind == "staggered" else 0) % spacing :: spacing] = True
    return marks


@dataclass
class Case:
    grid: unfold.ResourceGrid
    code: unfold.LDPCCode
    waves: np.ndarray  # each tap's response, [subcarriers, taps]
    messages: np.ndarray
    clean: np.ndarray
    noise: np.ndarray

    def samples(self, snr_db):
        return self.clean + self.noise * 10 ** (-snr_db / 20)

    def lost(self, bits):
        return int((bits.numpy().reshape(self.messages.shape) != self.messages).any(-1).sum())


def drawn_case(seed, largest):
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    while True:
        symbols, subcarriers = np.exp(random.uniform(np.log([1, 4]), np.log([60, 1200]))).astype(int)
        antennas, bits = random.integers(1, 9), int(random.choice([1, 2, 2, 4, 4, 6]))
        streams = random.integers(1, min(antennas, 4) + 1)
        fft_size = int(subcarriers * random.uniform(1, 1.5))
        taps = int(random.integers(1, max(1, subcarriers // (4 * streams)) + 1))
        marks = drawn_pilots(random, streams, symbols, subcarriers, taps)
        fits = bits * (~marks).sum() >= 48 and symbols * subcarriers * streams * antennas <= largest
        if fits and marks.sum() >= 2 * taps * streams:
            break
    pilots = marks * np.exp(2j * np.pi * random.random((streams, *marks.shape)))
    if random.random() < 0.5:  # the streams take turns, in place of sharing the elements
        pilots *= (marks.cumsum().reshape(marks.shape) % streams) == np.arange(streams)[:, None, None]
    points = np.array([1.0, -1.0]) if bits == 1 else unfold.modulation.QAM(1 << bits).points()
    n = bits * int((~marks).sum())
    grid = unfold.ResourceGrid(
        pilots,
        ~marks,
        points,
        subcarriers_first=False,
        fft_size=fft_size,
        max_delay=taps - 1,
        order=random.permutation(n),
    )
    code = unfold.NRCode(min(n // 2, 3800), n)
    messages = random.integers(2, size=(FRAMES, streams, code.k))
    words = code.encode(messages.reshape(-1, code.k)).numpy()[:, grid.sent_bits(code)]
    sent = np.repeat(pilots[None], FRAMES, 0)
    sent[..., ~marks] = points[words.reshape(FRAMES, streams, -1, bits) @ (1 << np.arange(bits)[::-1])]
    waves = np.exp(-2j * np.pi * np.outer(grid.bins, np.arange(taps)) / fft_size)
    paths = normal(FRAMES, antennas, streams, taps) * np.exp(-random.uniform(0, 3) * np.arange(taps) / taps)
    paths /= np.sqrt((abs(paths) ** 2).sum(-1, keepdims=True).mean(1, keepdims=True))
    clean = np.einsum("fask,fstk->fatk", paths @ waves.T, sent)
    return Case(grid, code, waves, messages, clean, normal(*clean.shape))


def textbook_bits(case, snr_db):
    """Regularised least squares for the taps, an LMMSE filter on each subcarrier, and one decoding."""
    grid, samples, noise = case.grid, case.samples(snr_db), 10 ** (-snr_db / 10)
    rows, columns = np.nonzero(~grid.data[0])
    system = (grid.pilots[:, rows, columns].T[..., None] * case.waves[columns, None]).reshape(len(rows), -1)
    ridge = noise * case.waves.shape[1] * np.eye(system.shape[1])
    taps = samples[..., rows, columns] @ np.linalg.solve(system.conj().T @ system + ridge, system.conj().T).T
    channel = (taps.reshape(*taps.shape[:2], grid.streams, -1) @ case.waves.T).transpose(0, 3, 1, 2)
    adjoint = channel.conj().swapaxes(-1, -2)
    inverse = np.linalg.inv(adjoint @ channel + noise * np.eye(grid.streams))
    error = (noise * np.einsum("fkss->fsk", inverse).real)[:, :, None].clip(1e-9, 1 - 1e-9)
    symbols = np.einsum("fksa,fatk->fstk", inverse @ adjoint, samples) / (1 - error)
    metrics = (-(abs(symbols[..., None] - grid.points) ** 2) * (1 / error - 1)[..., None])[:, :, grid.data[0]]
    zero = labels(grid.bits_per_symbol).T == 0
    sent = np.stack(
        [logsumexp(metrics[..., own], -1) - logsumexp(metrics[..., ~own], -1) for own in zero], -1
    )
    llr = np.zeros((FRAMES * grid.streams, case.code.n), np.float32)
    llr[:, grid.sent_bits(case.code)] = sent.reshape(len(llr), -1)
    return case.code.decoder(20, schedule="layered").decode(torch.from_numpy(llr)).bits


def easy_level(case):
    return next(
        (level + MARGIN_DB for level in range(-4, 33, 4) if case.lost(textbook_bits(case, level)) == 0), None
    )


# Drawn once and kept: a preamble before or after a long frame, few pilots, and a stream on one subcarrier.
FEW_PILOTS = [13, 14, 106, 205, 278, 297, 505, 508]


@pytest.mark.parametrize("seed", [*FEW_PILOTS, *range(1000, 1016)])
def test_a_frame_that_is_easy_for_the_textbook_receiver_decodes(seed):
    case = drawn_case(seed, 12000)
    if (level := easy_level(case)) is None:
        pytest.skip("these pilots do not tell the textbook receiver the channel")
    receiver = unfold.receiver_for(case.grid, case.code)
    for snr_db in (level, level + 25):
        assert case.lost(receiver(case.samples(snr_db)).bits) == 0, (case.grid, snr_db)
