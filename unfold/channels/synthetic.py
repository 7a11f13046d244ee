"""A wide family of made-up channels, on which a denoiser learns to serve any."""

import math

import torch
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.core.draws import Draws
from unfold.core.tensors import energy

_FINE, _CLUSTERS, _MARGIN = 4, 8, 16


class SyntheticChannel(Channel):
    """One to eight clusters of rays, with random onsets, spreads, densities and pulses. Each response has unit energy.

    A quarter of them have their rays on the taps, which makes them exactly sparse, or dense and independent.
    """

    def _powers(self, draws: Draws, count: int) -> Tensor:
        """Of the rays, at `_FINE` places a tap."""

        def between(low: float, high: float, *shape: int) -> Tensor:
            return (math.log(low) + math.log(high / low) * draws.uniform(*shape)).exp()

        places = torch.arange(_FINE * self.taps, device=self.anchor.device)
        first = draws.uniform(count, 1, 1) ** 3 * 0.7 * self.taps
        later = draws.uniform(count, _CLUSTERS, 1).sort(1)[0]
        later = (later - later[:, :1]) * (self.taps - 1 - first) * between(0.1, 1.3, count, 1, 1).clamp_max(1)
        onsets = (first + later).floor()
        spreads = between(0.3, 2.0 * self.taps, count, 1, 1) * between(0.5, 2, count, _CLUSTERS, 1)
        present = (draws.uniform(count, _CLUSTERS, 1) < draws.uniform(count, 1, 1)) | (later == 0)
        fading = (-later / between(0.05 * self.taps, 3.0 * self.taps, count, 1, 1)).exp()
        strengths = present * fading * between(0.2, 5, count, _CLUSTERS, 1)
        on_taps = draws.uniform(count, 1, 1) < 0.25
        onsets = onsets + ~on_taps * (draws.uniform(count, _CLUSTERS, 1) * _FINE).floor() / _FINE
        lags = places / _FINE - onsets
        profile = (strengths * (lags >= 0) * (-lags.clamp_min(0) / spreads).exp()).sum(1)
        density = between(0.02, 2, count, 1) * torch.where(on_taps[:, 0], 2.0 * (places % _FINE == 0), 1.0)
        return profile * ((draws.uniform(count, len(places)) < density) | (lags == 0).any(1))

    def sample_array(self, count: int, antennas: int, generator: torch.Generator | None = None) -> Tensor:
        """The antennas share their rays' delays and powers, but not their gains."""
        draws, size = self.draws(generator), self.taps + _MARGIN
        rays = self._powers(draws, count).sqrt()[:, None] * draws.complex_normal(
            count, antennas, _FINE * self.taps
        )
        roll_off = draws.uniform(count, 1, 1).clamp_min(0.02)
        edge = (torch.fft.fftfreq(_FINE * size, device=rays.device).abs() * _FINE - 0.5) / roll_off
        pulse = 1 - (math.pi * edge.clamp(-0.5, 0.5)).sin()
        taps = torch.fft.ifft(torch.fft.fft(rays, _FINE * size) * pulse)[..., : _FINE * self.taps : _FINE]
        return taps * energy(taps).clamp_min(1e-20).rsqrt()

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.sample_array(count, 1, generator)[:, 0]
