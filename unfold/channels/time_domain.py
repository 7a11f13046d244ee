"""A grid's channel, sample by sample."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from unfold.channels.grid_channel import Geometry, GridChannel
from unfold.channels.radio import Radio, to_bins, to_time
from unfold.core.errors import SettingError
from unfold.core.tensors import constant, phasor

_NODES = 4  # in each FFT window. A cubic through them is within −85 dB at a shift of 0.1 subcarrier spacings.


class TimeDomainChannel(GridChannel):
    """y(t) = Σ gₚ(t)·x(t − τₚ) over the paths of a `model`, for OFDM symbols that each have a `prefix` of samples.

    The gains move within a symbol, and a path beyond the prefix brings the end of the symbol before. Silence
    precedes a frame. Delays need not be whole samples, since x(t) is the sum of its subcarriers at any t.
    """

    def __init__(
        self,
        model: Callable[[Geometry], GridChannel],
        geometry: Geometry,
        radio: Radio,
        spacing_hz: float,
        prefix: float,
    ) -> None:
        super().__init__(geometry)
        size = radio.fft_size
        nodes = np.polynomial.legendre.leggauss(_NODES)[0]
        times = geometry.times[:, None] + nodes / (2 * spacing_hz)
        self.model = model(dataclasses.replace(geometry, times=times.ravel()))
        self.radio = radio
        self.longest_delay = self.model.longest_delay
        if max(getattr(each, "doppler_hz", 0) for each in self.model.modules()) > spacing_hz / 2:
            raise SettingError("doppler_hz", f"must be at most {spacing_hz / 2:g} with time_domain")
        excess = self.model.delays * spacing_hz * size - prefix
        if excess.max() + radio.timing_error > size:
            raise SettingError("time_domain", "needs paths that come less than a whole symbol late")
        self.late = [(path, float(each)) for path, each in enumerate(excess) if each + radio.timing_error > 0]
        places = (2 * np.arange(size) + 1) / size - 1
        self.basis = constant(np.linalg.solve(np.vander(nodes).T, np.vander(places, _NODES).T))  # Lagrange's
        self.advance = constant(np.exp(2j * np.pi * radio.bins.numpy() * prefix / size))

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        silence = torch.view_as_complex(self.advance).new_zeros(count, 1, len(self.geometry.times), 1)
        return self.carry(silence, generator, on_time=True)[0]

    def carry(
        self, symbols: Tensor, generator: torch.Generator | None, on_time: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each element's own gain, and what arrives of `symbols` [frames, inputs, symbols, subcarriers].

        Unless they are `on_time`, they have the radio's timing error.
        """
        bins, size = self.radio.bins, self.radio.fft_size
        gains = self.model.paths(len(symbols), generator).unflatten(3, (-1, _NODES))
        delay = self.draws(generator).uniform(len(symbols), 1, 1, 1) * (
            0 if on_time else self.radio.timing_error
        )
        turn = phasor(-2 * math.pi / size * delay * bins)
        symbols = symbols * turn
        line = torch.view_as_complex(self.model.line)
        taps = (gains * self.basis.mean(1, keepdim=True)).sum(4) @ line
        samples = torch.zeros_like(self.anchor)
        for node, weights in zip(gains.unbind(4), self.basis, strict=True):
            samples = samples + to_time(((node @ line) * symbols[:, None]).sum(2), bins, size) * weights
        before = nn.functional.pad(symbols, (0, 0, 1, -1)) * torch.view_as_complex(self.advance)
        for path, excess in self.late:
            count = min(size, math.ceil(excess + self.radio.timing_error))
            early = torch.arange(count, device=bins.device) < excess + delay
            gain = (gains[..., path] @ self.basis[:, :count].to(gains.dtype)) * early[:, None]
            intruding = to_time((before - symbols) * line[path], bins, size)[:, None, ..., :count]
            samples = samples + nn.functional.pad((gain * intruding).sum(2), (0, size - count))
            taps = taps - gain.sum(-1, keepdim=True) / size * line[path]
        return taps * turn[:, None], to_bins(samples, bins)
