"""A user's single-carrier transmitter and channel in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import torch
from own_frames import apsk, gaussian

import unfold


@dataclass
class Blocks:
    blocks: int = 4
    length: int = 256
    word: int = 32
    points: np.ndarray = None

    def __post_init__(self):
        random, self.points = np.random.default_rng(0), apsk() if self.points is None else self.points
        self.pilots = np.zeros((self.blocks, self.length), complex)
        self.pilots[:, -self.word :] = np.exp(1j * np.pi * np.arange(self.word) ** 2 / self.word)
        self.pilots *= np.sqrt(np.mean(abs(self.points) ** 2))
        self.data, self.bits = self.pilots == 0, len(self.points).bit_length() - 1
        n = int(self.data.sum()) * self.bits
        self.code, self.order = unfold.LDPCCode.irregular(n, n // 2), random.permutation(n)
        self.format = unfold.BlockFormat(self.pilots, self.data, self.points, max_delay=16, order=self.order)

    def send(self, frames, antennas, snr_db, still=True, seed=1):
        """Messages, samples, each bin's gain, and the noise variance. Five rays between the samples, which all
        antennas share; their gains are the same in every block if the channel is `still`."""
        random, noise = np.random.default_rng(seed), 10 ** (-snr_db / 10)
        messages = random.integers(2, size=(frames, self.code.k))
        bits = self.code.encode(messages).numpy()[:, self.order].reshape(frames, -1, self.bits)
        x = np.repeat(self.pilots[None], frames, 0)
        x[:, self.data] = self.points[bits @ (1 << np.arange(self.bits)[::-1])]
        delays = 1 + 13 * random.random((frames, 1, 5))
        gains = (
            gaussian(random, frames, antennas, 1 if still else self.blocks, 5) * np.exp(-delays / 12)[:, None]
        )
        gains /= np.linalg.norm(gains, axis=-1, keepdims=True)
        channel = gains @ np.exp(-2j * np.pi * delays[..., None] * np.fft.fftfreq(self.length))
        samples = np.fft.ifft(channel * np.fft.fft(x)[:, None])
        return messages, samples + noise**0.5 * gaussian(random, *samples.shape), channel, noise

    def one_pass_of_mmse(self, samples, channel, noise):
        """The messages that a known-channel MMSE equalizer gives, with 50 layered BP iterations."""
        strength = (abs(channel) ** 2).sum(1)
        bias = (strength / (strength + noise)).mean(-1, keepdims=True)
        seen = np.fft.ifft((channel.conj() * np.fft.fft(samples)).sum(1) / (strength + noise)) / bias
        metric = -(abs(seen[..., None] - self.points) ** 2 / (1 / bias - 1)[..., None])[:, self.data]
        labels = np.arange(len(self.points)) >> np.arange(self.bits)[::-1, None] & 1
        sums = [[np.logaddexp.reduce(metric[..., own == bit], -1) for own in labels] for bit in (0, 1)]
        llr = np.empty((len(seen), self.code.n), np.float32)
        llr[:, self.order] = (np.stack(sums[0], -1) - np.stack(sums[1], -1)).reshape(llr.shape)
        return unfold.BPDecoder(self.code, 50, schedule="layered").decode(torch.from_numpy(llr))
