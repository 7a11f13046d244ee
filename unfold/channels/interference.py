"""Other transmitters on a grid's band. Their levels are for a thermal noise of unit variance."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.channel import Random
from unfold.channels.grid_channel import GridChannel
from unfold.channels.radio import Radio
from unfold.channels.time_domain import TimeDomainChannel
from unfold.core.tensors import constant, phasor, power


class Interferers(Random):
    """Frames of other cells, each from one antenna and through its own draw of `channel`.

    Args:
        channel: has one input.
        amplitudes: of each one's elements, [sources, symbols, subcarriers].
        pilots: of unit modulus, in that shape. None draws QPSK.
        data: where they send random `points`, of unit mean energy, in place of pilots, bool [symbols, subcarriers].
    """

    def __init__(
        self,
        channel: GridChannel,
        amplitudes: NDArray,
        pilots: NDArray | None,
        data: NDArray,
        points: NDArray,
    ) -> None:
        super().__init__()
        self.channel = channel
        self.amplitudes = constant(amplitudes)
        self.pilots = None if pilots is None else constant(pilots)
        self.data = constant(data)
        self.points = constant(points.astype(complex))

    def sample(self, frames: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor, Tensor]:
        """Their gains as in `Sent.interference`, their sum at each antenna, and the power that leaks, [frames, 1]."""
        draws = self.draws(generator)
        shape = frames, *self.amplitudes.shape
        if self.pilots is None:
            pilots = phasor(math.pi / 2 * (draws.integers(4, *shape).to(draws.dtype) + 0.5))
        else:
            pilots = torch.view_as_complex(self.pilots)
        data = torch.view_as_complex(self.points)[draws.integers(len(self.points), *shape)]
        symbols = (torch.where(self.data, data, pilots) * self.amplitudes).flatten(0, 1)[:, None]
        if isinstance(self.channel, TimeDomainChannel):
            gains, arriving = self.channel.carry(symbols, generator, on_time=True)
        else:
            gains = self.channel.sample(len(symbols), generator)
            arriving = gains[:, :, 0] * symbols
        leak = (arriving - gains[:, :, 0] * symbols).unflatten(0, (frames, -1)).sum(1)
        gains = gains[:, :, 0].unflatten(0, (frames, -1)).transpose(1, 2) * self.amplitudes
        return gains, arriving.unflatten(0, (frames, -1)).sum(1), power(leak).mean((1, 2, 3))[:, None]


class Tones(Random):
    """Unmodulated carriers, each with a Rayleigh gain at each antenna that holds for a frame.

    Args:
        radio: gives the band and the symbols' timing.
        inr_db: each one's power over that of the noise on all the subcarriers.
        frequencies: in subcarrier spacings. For None each frame draws one, uniformly over the band.
    """

    def __init__(self, radio: Radio, inr_db: list[float], frequencies: list[float | None]) -> None:
        super().__init__()
        self.radio = radio
        bins = radio.bins.numpy()
        self.amplitudes = constant(np.sqrt(10 ** (np.array(inr_db) / 10) * len(bins) / radio.fft_size))
        self.lowest = constant([float(bins.min() if each is None else each) for each in frequencies])
        self.spans = constant([float(np.ptp(bins)) * (each is None) for each in frequencies])

    def sample(self, frames: int, antennas: int, symbols: int, generator: torch.Generator | None) -> Tensor:
        """In each FFT window, [frames, antennas, tones, symbols, fft_size]."""
        draws, size = self.draws(generator), self.radio.fft_size
        frequency = (self.lowest + self.spans * draws.uniform(frames, 1, len(self.spans)))[..., None, None]
        sample = torch.arange(size, device=draws.device)
        # Whole cycles are dropped exactly, since single precision would turn them into phase noise.
        within = (frequency.floor().long() * sample % size + frequency % 1 * sample) / size
        starts = (
            frequency * (self.radio.period / size) % 1 * torch.arange(symbols, device=draws.device)[:, None]
        )
        gains = draws.complex_normal(frames, antennas, len(self.spans)) * self.amplitudes
        return gains[..., None, None] * phasor(2 * math.pi * (starts + within))
