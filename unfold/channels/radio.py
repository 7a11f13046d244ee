"""What a receiving radio leaves behind after it has synchronised."""

import math

import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.channel import Random
from unfold.core.checks import NonNegative, Real, checked
from unfold.core.errors import SettingError
from unfold.core.tensors import constant, phasor, pick


def to_time(values: Tensor, bins: Tensor, size: int) -> Tensor:
    """The unitary inverse FFT of `size`, of `values` on the subcarriers `bins`."""
    spectrum = values.new_zeros(*values.shape[:-1], size).index_copy(-1, bins % size, values)
    return torch.fft.ifft(spectrum, norm="ortho")


def to_bins(samples: Tensor, bins: Tensor) -> Tensor:
    """The subcarriers `bins` of the unitary FFT."""
    return pick(torch.fft.fft(samples, norm="ortho"), bins % samples.shape[-1])


class Radio(Random):
    """Acts on the subcarriers `bins` of symbols that are `period` samples apart.

    Args:
        timing_error: each frame's paths come later by up to so many samples, uniformly.
        carrier_offset: in subcarrier spacings.
        phase_noise: the deviation of a random walk's step over one OFDM symbol, in radians.
        gain_spread_db: each antenna's signal and noise get a gain that is uniform over ± so many dB.

    The offset and the phase noise act on every sample, so the subcarriers also leak into each other.
    """

    @checked
    def __init__(
        self,
        bins: NDArray,
        fft_size: int,
        period: float,
        *,
        timing_error: NonNegative = 0.0,
        carrier_offset: Real = 0.0,
        phase_noise: NonNegative = 0.0,
        gain_spread_db: NonNegative = 0.0,
    ) -> None:
        super().__init__()
        for key, value, most in (
            ("carrier_offset", carrier_offset, 0.5),
            ("gain_spread_db", gain_spread_db, 60),
        ):
            if abs(value) > most:
                raise SettingError(key, f"must be within ±{most:g}, got {value:g}")
        self.bins, self.fft_size, self.period = constant(bins), fft_size, period
        self.timing_error, self.carrier_offset = timing_error, carrier_offset
        self.phase_noise, self.gain_spread_db = phase_noise, gain_spread_db

    @property
    def turns(self) -> bool:
        return bool(self.carrier_offset or self.phase_noise)

    def delayed(self, channel: Tensor, generator: torch.Generator | None) -> Tensor:
        """A channel [frames, ..., subcarriers] with the timing error."""
        if not self.timing_error:
            return channel
        delay = self.timing_error * self.draws(generator).uniform(len(channel), *[1] * (channel.ndim - 1))
        return channel * phasor(-2 * math.pi / self.fft_size * delay * self.bins)

    def oscillator(self, frames: int, symbols: int, generator: torch.Generator | None) -> Tensor:
        """Its phasor at each sample of each FFT window, [frames, symbols, fft_size]."""
        count = torch.arange(max(symbols, self.fft_size), device=self.anchor.device, dtype=self.anchor.dtype)
        time = count[:symbols, None] * self.period + count[: self.fft_size]
        steps = self.draws(generator).normal(frames, symbols, self.fft_size) * (
            self.phase_noise / self.period**0.5
        )
        steps = torch.cat(
            [steps[..., :1] * (1 + self.period - self.fft_size) ** 0.5, steps[..., 1:]], -1
        )  # the prefix
        return phasor(
            steps.flatten(1).cumsum(1).view(steps.shape)
            + 2 * math.pi * self.carrier_offset / self.fft_size * time
        )

    def turned(self, samples: Tensor, oscillator: Tensor) -> Tensor:
        """Samples [frames, antennas, symbols, subcarriers], multiplied by the oscillator in the time domain."""
        places = self.bins % self.fft_size
        spectrum = samples.new_zeros(*samples.shape[:-1], self.fft_size).index_copy(-1, places, samples)
        return pick(torch.fft.fft(torch.fft.ifft(spectrum) * oscillator[:, None]), places)

    def gains(self, frames: int, antennas: int, generator: torch.Generator | None) -> Tensor:
        """Amplitudes, [frames, antennas]."""
        return 10 ** (self.gain_spread_db * (2 * self.draws(generator).uniform(frames, antennas) - 1) / 20)
