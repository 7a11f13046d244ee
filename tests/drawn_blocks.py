"""Single-carrier formats drawn at random, and the textbook's receiver for them, in plain NumPy."""

import numpy as np
import torch
from own_frames import apsk, gaussian, square_qam

import unfold
from unfold.coding.code import Uncoded
from unfold.coding.decoder import NoDecoder

PLACINGS = ("first", "last", "middle", "word", "preamble", "midamble", "scattered", "guard")
_PSK8 = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)
_POINTS = (square_qam(1), square_qam(2), _PSK8, square_qam(4), apsk(), square_qam(6))


def _pattern(random, placing, blocks, length, taps):
    """Where the pilots lie, and where the data do."""
    known = np.zeros((blocks, length), bool)
    silent = np.zeros_like(known)
    run = min(length - 2, int(taps * random.uniform(2.5, 5)) + 1)
    if placing in ("first", "last", "middle"):
        known[{"first": 0, "last": -1, "middle": blocks // 2}[placing]] = True
    elif placing == "word":
        known[:, -run:] = True
    elif placing == "preamble":
        known[0, :run] = True
    elif placing == "midamble":
        known[::2, (length - run) // 2 :][:, :run] = True
    elif placing == "scattered":
        known.flat[random.permutation(known.size)[: int(known.size * random.uniform(0.15, 0.5))]] = True
    else:
        silent[:, -taps:] = True
        known[0, : min(run, length - taps)] = True
    return known, ~known & ~silent


class DrawnBlocks:
    """A format, a code and some frames over channels that hold still, all from one seed."""

    def __init__(self, seed, frames=12, longest=1024):
        random = np.random.default_rng(seed)
        self.placing = PLACINGS[seed % len(PLACINGS)]
        self.length = int(8 * (longest / 8) ** random.random())
        least = 1 if self.placing in ("word", "preamble", "midamble", "scattered") else 2
        self.blocks = int(random.integers(least, max(3, min(12, 2 * longest // self.length))))
        self.taps = int(np.clip(self.length / 4, 1, 48) ** random.random() + 0.5)
        self.antennas = int(random.choice([1, 1, 1, 2, 2, 3, 4, 8]))
        self.points = _POINTS[random.integers(len(_POINTS))]
        self.bits = len(self.points).bit_length() - 1
        known, self.data = _pattern(random, self.placing, self.blocks, self.length, self.taps)
        self.boost = random.choice([0.5, 1, 1, 1, 2])
        self.pilots = self.boost * known * np.exp(2j * np.pi * random.random(known.shape))
        n = int(self.data.sum()) * self.bits
        self.coded = n >= 96 and random.random() < 0.85
        rate = random.choice([0.5, 0.75])
        self.code = unfold.LDPCCode.irregular(n, int(n * rate)) if self.coded else Uncoded(n)
        self.decoder = unfold.BPDecoder(self.code) if self.coded else NoDecoder(n)
        self.order = random.permutation(n) if random.random() < 0.5 else np.arange(n)
        self.format = unfold.BlockFormat(
            self.pilots, self.data, self.points, max_delay=self.taps - 1, order=self.order
        )

        self.messages = random.integers(2, size=(frames, self.code.k))
        labels = self.code.encode(self.messages).numpy()[:, self.order].reshape(frames, -1, self.bits)
        sent = np.repeat(self.pilots[None], frames, 0)
        sent[:, self.data] = self.points[labels @ (1 << np.arange(self.bits)[::-1])]
        profile = np.exp(-random.choice([0, 3]) * np.arange(self.taps) / self.taps)
        taps = gaussian(random, frames, self.antennas, 1, self.taps) * profile
        taps /= np.linalg.norm(taps, axis=-1, keepdims=True)
        self.clean = np.fft.ifft(np.fft.fft(taps, self.length) * np.fft.fft(sent)[:, None])
        self.noise = gaussian(random, *self.clean.shape)

    def __str__(self):
        return (
            f"{self.placing}: {self.blocks} x {self.length}, {self.taps} taps, {(self.pilots != 0).sum()} pilots of "
            f"{self.boost}, {self.antennas} antennas, {len(self.points)} points, code {self.code.k}/{self.code.n}"
        )

    def samples(self, snr_db):
        return self.clean + 10 ** (-snr_db / 20) * self.noise

    def lost(self, decoded):
        return int((decoded.bits.numpy() != self.messages).any(1).sum())

    def textbook(self, snr_db):
        """Least squares on the pilots, each sample weighted by the data that reach it; then one pass of MMSE."""
        samples, noise = self.samples(snr_db), 10 ** (-snr_db / 10)
        delayed = np.stack([np.roll(self.pilots, delay, 1).ravel() for delay in range(self.taps)], 1)
        reach = np.mean([np.roll(self.data, delay, 1).ravel() for delay in range(self.taps)], 0)
        weight = (noise + reach) ** -0.5
        solver = np.linalg.pinv(delayed * weight[:, None]) * weight
        taps = samples.reshape(*samples.shape[:2], 1, -1) @ solver.T
        gains = np.fft.fft(taps, self.length)
        noise += np.sum(abs(solver / weight) ** 2)

        strength = (abs(gains) ** 2).sum(1)
        spectra = np.fft.fft(samples) - gains * np.fft.fft(self.pilots)
        bias = (strength / (strength + noise)).mean(-1, keepdims=True)
        seen = (np.fft.ifft((gains.conj() * spectra).sum(1) / (strength + noise)) / bias)[:, self.data]
        metric = -(abs(seen[..., None] - self.points) ** 2) / (1 / bias - 1)
        labels = np.arange(len(self.points)) >> np.arange(self.bits)[::-1, None] & 1
        best = [np.stack([metric[..., own == bit].max(-1) for own in labels], -1) for bit in (0, 1)]
        llr = np.empty((len(seen), self.code.n), np.float32)
        llr[:, self.order] = (best[0] - best[1]).reshape(llr.shape)
        return self.decoder.decode(torch.from_numpy(llr))

    def easy_level(self):
        """2 dB over the first SNR, in steps of 3 dB, at which the textbook loses no frame. None if there is none."""
        for snr_db in range(3 * self.bits - 6, 37, 3):
            if self.lost(self.textbook(snr_db)) == 0:
                return snr_db + 2
        return None
