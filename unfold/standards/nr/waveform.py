"""A slot's grid as samples and back, with its prefixes and each symbol's phase (TS 38.211, 5.3.1 and 5.4)."""

import math

import torch
from torch import Tensor

from unfold.core.tensors import phasor
from unfold.standards.nr.slot import SYMBOLS, Slot

_MOST_SIZE = 1 << 14


def dft_size(slot: Slot, sample_rate: float) -> int | None:
    """None unless every prefix has a whole number of samples at this rate."""
    size = 128 * round(sample_rate / slot.spacing_hz / 128)
    return size if 0 < size <= _MOST_SIZE and math.isclose(size * slot.spacing_hz, sample_rate) else None


def least_rate(slot: Slot) -> float:
    """The sample rate that just holds the grant, in a recording centred on the carrier."""
    return 2 * float(abs(slot.grid.bins + 0.5).max() + 0.5) * slot.spacing_hz


class Waveform:
    """The slot at `size` samples a useful part. `starts` [14] count from the slot's start to each useful part."""

    def __init__(self, slot: Slot, size: int) -> None:
        self.slot, self.size, self.rate, self.prefix = slot, size, size * slot.spacing_hz, size * 144 // 2048
        longer = (torch.arange(SYMBOLS) + SYMBOLS * slot.number) % (7 * slot.slots_per_ms) == 0
        self.prefixes = self.prefix + longer * (size * slot.slots_per_ms // 128)
        self.starts = (self.prefixes + size).cumsum(0) - size
        self.length, self.bins = int(self.starts[-1]) + size, torch.from_numpy(slot.grid.bins)
        cycles = self.starts.double() * (slot.carrier_hz / self.rate)
        self.phases = phasor(-2 * math.pi * cycles.frac().float())[:, None]

    def useful_parts(self, grids: Tensor) -> Tensor:
        """[..., 14, subcarriers] to [..., 14, size], at equal energy."""
        spectrum = grids.new_zeros(*grids.shape[:-1], self.size)
        return torch.fft.ifft(
            spectrum.index_copy(-1, self.bins % self.size, grids * self.phases), norm="ortho"
        )

    def modulate(self, grids: Tensor) -> Tensor:
        """[..., 14, subcarriers] to [..., length]."""
        parts = zip(self.useful_parts(grids).unbind(-2), self.prefixes.tolist(), strict=True)
        return torch.cat([piece for part, prefix in parts for piece in (part[..., -prefix:], part)], -1)

    def demodulate(self, samples: Tensor, offset_hz: float = 0.0) -> Tensor:
        """The inverse of `modulate`, for samples whose carrier is `offset_hz` too high."""
        places = self.starts[:, None] + torch.arange(self.size)
        parts = samples[..., places] * phasor(-2 * math.pi * offset_hz / self.rate * places)
        return torch.fft.fft(parts, norm="ortho")[..., self.bins % self.size] * self.phases.conj()

    def delayed(self, grids: Tensor, samples: float) -> Tensor:
        return grids * phasor(-2 * math.pi * samples / self.size * self.bins)
