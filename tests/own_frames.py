"""A user's transmitter and channel in plain NumPy. It shares nothing with the package but the code's encoder."""

from dataclasses import dataclass

import numpy as np
import torch

import unfold
from unfold.coding.codewords import CodewordsDecoder
from unfold.equalizers.grid.equalizer import GridEqualizer
from unfold.estimators.known import KnownChannel


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def square_qam(bits):
    """Gray labels whose bits alternate between the axes, as in 3GPP, which is not this package's order."""
    if bits == 1:
        return np.array([1j, -1j])
    signs = 1 - 2 * (np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1)
    axes = []
    for own in (signs[:, 0::2], signs[:, 1::2]):
        level = own[:, -1]
        for depth in range(1, bits // 2):
            level = own[:, -1 - depth] * ((1 << depth) - level)
        axes.append(level)
    return (axes[0] + 1j * axes[1]) / np.sqrt(2 * ((1 << bits) - 1) / 3)


def apsk():
    """Two rings of eight points, Gray-labelled along each."""
    index = np.arange(8)
    ring = np.empty(8, complex)
    ring[index ^ index >> 1] = np.exp(2j * np.pi * index / 8)
    points = np.concatenate([ring, 2.1 * ring])
    return points / np.sqrt(np.mean(abs(points) ** 2))


@dataclass
class Frames:
    subcarriers: int = 200
    symbols: int = 14
    streams: int = 1
    points: np.ndarray = None
    spacing: int = 11
    seed: int = 0

    def __post_init__(self):
        """Guard bands, a null at DC, and pilots that are staggered from symbol to symbol."""
        random, count = np.random.default_rng(self.seed), self.subcarriers
        self.points = square_qam(4) if self.points is None else self.points
        self.fft_size = 1 << int(count * 1.2).bit_length()
        self.bins, self.prefix = np.arange(count) - count // 2, self.fft_size // 16
        t, k = np.indices((self.symbols, count))
        self.pilots = np.zeros((self.streams, self.symbols, count), complex)
        for stream in range(self.streams):
            own = ((k + 4 * t + stream) % (self.spacing * self.streams) == 0) & (self.bins != 0)
            self.pilots[stream] = own * np.exp(2j * np.pi * random.random(own.shape))
        self.data = np.broadcast_to(~self.pilots.any(0) & (self.bins != 0), self.pilots.shape)
        self.bits = len(self.points).bit_length() - 1
        n = int(self.data[0].sum()) * self.bits
        self.code, self.order = unfold.LDPCCode.irregular(n, n // 2), random.permutation(n)
        self.grid = unfold.ResourceGrid(
            self.pilots,
            self.data,
            self.points,
            bins=self.bins,
            fft_size=self.fft_size,
            max_delay=self.prefix,
            order=self.order,
        )

    def send(self, frames, antennas, snr_db, *, doppler=0.002, first=0.0, offset=0.0, seed=1):
        """Messages, samples, channel and noise variance. Eight rays between the samples, each with its own Doppler
        shift in cycles a symbol. They begin `first` of the way through what they leave of the prefix."""
        random, shape = np.random.default_rng(seed), (frames, antennas, self.streams, 8)
        messages = random.integers(2, size=(frames, self.streams, self.code.k))
        bits = (
            self.code.encode(messages).numpy()[..., self.order].reshape(frames, self.streams, -1, self.bits)
        )
        x = np.repeat(self.pilots[None], frames, 0)
        x[:, self.data] = self.points[bits @ (1 << np.arange(self.bits)[::-1])].reshape(frames, -1)
        spread = random.random((frames, 1, self.streams, 8))
        gains = (
            gaussian(random, *shape) * np.exp(-spread) / np.sqrt(np.exp(-2 * spread).sum(-1, keepdims=True))
        )
        shifts = offset + doppler * np.cos(2 * np.pi * random.random(shape))
        over_time = gains[..., None, :] * np.exp(
            2j * np.pi * shifts[..., None, :] * np.arange(self.symbols)[:, None]
        )
        delays = (0.4 * spread + 0.6 * first) * self.prefix
        channel = over_time @ np.exp(-2j * np.pi * delays[..., None] * self.bins / self.fft_size)
        noise = 10 ** (-snr_db / 10)
        samples = (channel * x[:, None]).sum(2)
        return messages, samples + noise**0.5 * gaussian(random, *samples.shape), channel, noise


def lost(decoded, messages):
    return int((decoded.bits.reshape(messages.shape).numpy() != messages).any((1, 2)).sum())


def known_channel(own, samples, channel, noise):
    """The iterating bound, with the decoder of `receiver_for`."""

    decoder = CodewordsDecoder(unfold.BPDecoder(own.code, 12, schedule="layered"), own.streams)
    layout = own.grid.layout(own.code)
    receiver = unfold.TurboReceiver(GridEqualizer(layout, KnownChannel(layout)), decoder, 6)
    return receiver(
        unfold.Observation(samples, noise), unfold.Sent(None, None, None, torch.from_numpy(channel))
    )
