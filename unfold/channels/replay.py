"""Replaying a measured channel that moves, on raised-cosine pulses."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor, nn

from unfold.channels.channel import Channel
from unfold.channels.paths import Paths
from unfold.channels.soundings import Sounding
from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.core.records import Record
from unfold.core.tensors import constant, in_pieces, phasor
from unfold.modulation.pulses import PULSE_REACH, pulse_responses

logger = logging.getLogger(__name__)
_FINE = 2  # values a symbol, which holds any roll-off without aliasing
_WINDOW = 12  # values that an interpolation weighs


@dataclass(frozen=True)
class Excerpts(Record):
    """Where each row is replayed: at which hydrophone, and from which symbol of the file; and the carrier `offset` that
    is left out of its samples, in cycles a symbol."""

    hydrophone: Tensor
    start: Tensor
    offset: Tensor


def _between(values: Tensor, places: Tensor) -> Tensor:
    """Band-limited `values` [..., N] at real `places` [..., count], by a windowed sinc; zero outside them."""
    index = places.floor()[..., None] + torch.arange(1 - _WINDOW // 2, 1 + _WINDOW // 2, device=places.device)
    gap = places[..., None] - index
    weights = torch.sinc(gap) * (math.pi / _WINDOW * gap).cos().square()
    taken = nn.functional.pad(values, (1, 1)).gather(
        -1, (index.long() + 1).clamp(0, values.shape[-1] + 1).flatten(-2)
    )
    return (taken.view(weights.shape) * weights).sum(-1)


def _best_window(profile: NDArray, taps: int) -> tuple[int, float]:
    """The first of the `taps` lags that hold the most energy, and the share that they leave out."""
    held = (
        np.convolve(np.pad(profile, (0, max(0, taps - len(profile)))), np.ones(taps), "valid") / profile.sum()
    )
    good = np.flatnonzero(held >= held.max() - 1e-5)
    return int(good[min(len(good) // 2, PULSE_REACH)] if good[0] else 0), max(0.0, 1 - float(held.max()))


class ReplayedChannel(Channel):
    """The `hydrophones` of a sounding, as pulses of `roll_off` at `symbol_rate` meet them.

    The receiver's `taps` are the window of delays that holds the most energy. Paths outside it are replayed too, and
    interfere. Each hydrophone has unit mean energy, or with `each=False` all have on average.
    """

    def __init__(
        self,
        sounding: Sounding,
        taps: int,
        symbol_rate: float,
        roll_off: float,
        hydrophones: Sequence[int] = (0,),
        each: bool = True,
    ) -> None:
        super().__init__(taps)
        assert sounding.time_rate is not None and sounding.carrier_hz is not None
        if symbol_rate > sounding.delay_rate:
            raise UnfoldError(
                f"was measured over only {sounding.delay_rate:g} Hz; lower link.symbol_rate to that or less"
            )
        self.files: list[Path] = [sounding.files[index] for index in hydrophones if sounding.files[1:]]
        self.symbol_rate, self.carrier_hz, self.cubic = symbol_rate, sounding.carrier_hz, sounding.cubic
        self.knot_rate, self.compression = sounding.time_rate / symbol_rate, 1 / sounding.stretch - 1
        self.shift_per_radian = sounding.shifts_time * symbol_rate / (2 * math.pi * sounding.carrier_hz)
        if abs(self.compression) > 0.05:
            raise UnfoldError(f"its f_resamp of {sounding.stretch:g} is more than 5 % from 1")
        knots, phases, profiles = self._read(sounding, hydrophones, roll_off)
        if not (energies := profiles.sum(1)).all():
            raise UnfoldError(f"hydrophone {hydrophones[energies.argmin()]} is all zeros; leave it out")
        knots /= torch.from_numpy(np.sqrt(energies if each else energies.mean(keepdims=True))).view(
            -1, 1, 1, 1
        )
        self.knots, self.phases = nn.Buffer(knots, persistent=False), constant(phases)
        self.skip, self.left_out = _best_window((profiles / energies[:, None]).sum(0), taps)
        self.digest = hashlib.sha256(knots.numpy().data).hexdigest()
        if self.left_out > 0.02:
            logger.warning(
                "%s: %.0f %% of the channel's energy lies outside link.taps=%d, and interferes; its responses span %d",
                sounding.files[0], 100 * self.left_out, taps, profiles.shape[1],
            )  # fmt: skip

    def _read(
        self, sounding: Sounding, hydrophones: Sequence[int], roll_off: float
    ) -> tuple[Tensor, NDArray, NDArray]:
        """Spline coefficients [hydrophones, time, fine lags, 2], phases at each symbol, and power profiles."""
        knots, phases, profiles, step = torch.empty(0), [], [], self.symbol_rate / sounding.delay_rate
        for place, index in enumerate(hydrophones):
            track = sounding.read(index)
            fine = pulse_responses(track.taps, step, roll_off, _FINE)
            if not place:
                limits.check_size(
                    len(hydrophones) * fine.size, limits.ARRAY_VALUES, "taps at the chosen hydrophones"
                )
                knots = torch.empty(len(hydrophones), *fine.shape, 2)
            if fine.shape != knots.shape[1:3]:
                raise UnfoldError(f"hydrophone {index} has another size than hydrophone {hydrophones[0]}")
            profiles.append(np.mean(abs(fine[:, ::_FINE]).astype(float) ** 2, 0))
            pairs = fine.view(np.float32).reshape(*fine.shape, 2)
            knots[place] = torch.from_numpy(
                ndimage.spline_filter1d(pairs, 3, 0, np.float32) if self.cubic else pairs
            )
            self.symbols = math.floor((len(fine) - 1) / self.knot_rate)
            phase = np.zeros(1) if track.phase is None else track.phase.real - track.phase.real.mean()
            if track.phase is not None:
                self.symbols = min(self.symbols, math.floor((len(phase) - 1) * step))
                phase = np.interp(np.arange(self.symbols + 1) / step, np.arange(len(phase)), phase)
            phases.append(phase.astype(np.float32))
        return knots, np.stack(phases), np.stack(profiles)

    def describe(self) -> dict[str, Any]:
        return {"model": "measured", "taps": self.taps, "sha256": self.digest}

    def weights(self, places: Tensor) -> Tensor:
        """Of a knot that lies so many knots away."""
        gap = places.abs()
        if not self.cubic:
            return (1 - gap).clamp_min(0)
        return ((2 - gap).clamp_min(0) ** 3 - 4 * (1 - gap).clamp_min(0) ** 3) / 6

    def responses(self, hydrophone: Tensor, knots: Tensor) -> Tensor:
        """The spline's coefficients at `knots` [rows, count], mirrored at the ends, [rows, count, fine lags]."""
        last = self.knots.shape[1] - 1
        return torch.view_as_complex(
            self.knots[hydrophone[:, None], (last - (last - knots.abs()).abs()).clamp_min(0)]
        )

    def phase(self, excerpts: Excerpts, time: Tensor) -> Tensor:
        """In radians, `time` [rows, count] symbols after each start, and from its value there."""
        last, rows = self.phases.shape[1] - 1, excerpts.hydrophone[:, None]
        whole = excerpts.start[:, None] + time.floor().long()
        origin, before, after = (
            self.phases[rows, each.clamp(0, last)] for each in (excerpts.start[:, None], whole, whole + 1)
        )
        return torch.lerp(before - origin, after - origin, time - time.floor())

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """The responses at random times and hydrophones, in the receiver's window."""
        draws, near = self.draws(generator), torch.arange(-1, 2, device=self.anchor.device)
        knots = self.responses(
            draws.integers(len(self.knots), count), draws.integers(self.knots.shape[1], count, 1) + near
        )
        taps = (knots[..., ::_FINE] * self.weights(near.to(self.anchor))[:, None]).sum(1)
        return nn.functional.pad(taps, (0, self.taps))[:, self.skip : self.skip + self.taps]


class Replay(Paths):
    """`paths` are `Excerpts`. A packet is a prefix and a block with silence around it, and the receiver's timing is
    right at its start."""

    def __init__(self, channel: ReplayedChannel, length: int) -> None:
        super().__init__(channel.taps)
        self.channel, self.length, self.delay = channel, length, channel.taps + channel.skip
        self.span = math.ceil(1.05 * (self.delay + length)) + _WINDOW
        self.starts = channel.symbols - math.ceil((1 + channel.compression) * (self.delay + length))
        if self.starts < 1:
            lasts, needs = (each / channel.symbol_rate for each in (channel.symbols, self.delay + length))
            raise UnfoldError(f"link.channel_file: lasts {lasts:.3g} s, but a block needs {needs:.3g} s")
        self.own_offset = channel.compression * channel.carrier_hz / channel.symbol_rate

    def largest_offset(self) -> float:
        """Of the carrier over any block, in cycles a symbol."""
        phases = self.channel.phases[:, :: max(1, self.length // 2)]
        slopes = phases.diff() / (math.pi * self.length) if phases.shape[1] > 1 else phases * 0
        return float((slopes + self.own_offset).abs().max())

    def _clock(self, excerpts: Excerpts, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The time in the file, and the carrier's phase, at these samples of a block, [rows, count]."""
        channel, since = self.channel, (self.delay + samples).expand(len(excerpts.start), -1)
        time = (1 + channel.compression) * since
        time = time + channel.shift_per_radian * channel.phase(excerpts, time)
        removed = excerpts.offset[:, None] * (samples - (self.length - 1) / 2)
        return time, channel.phase(excerpts, time) + 2 * math.pi * (self.own_offset * since - removed)

    def draw(self, frames: int, blocks: int, generator: torch.Generator | None) -> Excerpts:
        """[frames, blocks, hydrophones]. A frame's blocks follow each other in the file, and wrap around at its end."""
        anchor, shape = self.channel.anchor, (frames, blocks, len(self.channel.knots))
        later = torch.arange(blocks, device=anchor.device)[:, None] * (self.taps + self.length)
        start = (self.channel.draws(generator).integers(self.starts, frames, 1, 1) + later) % self.starts
        hydrophone = torch.arange(shape[2], device=anchor.device).expand(shape)
        excerpts = Excerpts(hydrophone, start.expand(shape), anchor.new_zeros(shape))
        ends = torch.arange(2, device=anchor.device, dtype=anchor.dtype) * self.length
        turns = (
            self._clock(excerpts.map(Tensor.flatten), ends)[1].diff().view(shape).mean((1, 2), keepdim=True)
        )
        return excerpts.replace(offset=(turns / (2 * math.pi * self.length)).expand(shape))

    def _knots(self, excerpts: Excerpts, time: Tensor) -> tuple[Tensor, Tensor]:
        """Each excerpt's responses [rows, knots, fine lags], and their weights at `time`, [rows, knots, count]."""
        channel = self.channel
        origin = excerpts.start.double() * channel.knot_rate
        near = torch.arange(-1, 4 + math.floor(self.span * channel.knot_rate), device=time.device)
        places = origin.frac().to(time)[:, None, None] + time[:, None] * channel.knot_rate - near[:, None]
        return channel.responses(excerpts.hydrophone, origin.long()[:, None] + near), channel.weights(places)

    def forward(self, blocks: Tensor, paths: Excerpts) -> Tensor:
        def piece(blocks: Tensor, *fields: Tensor) -> tuple[Tensor]:
            own, steps = Excerpts(*fields), torch.arange(size, device=blocks.device, dtype=blocks.real.dtype)
            responses, weights = self._knots(own, steps[None, : _FINE * self.span] / _FINE)
            sent = torch.fft.fft(torch.cat([blocks[:, -self.taps :], blocks], 1), size // _FINE).repeat(
                1, _FINE
            )
            echoes = torch.fft.ifft(torch.fft.fft(responses, size) * sent[:, None])[..., : _FINE * self.span]
            time, phase = self._clock(own, steps[: self.length])
            return (_between((echoes * weights).sum(1), _FINE * time) * phasor(phase),)

        size = 1 << (_FINE * self.span + self.channel.knots.shape[2]).bit_length()
        values = size * (5 + math.floor(self.span * self.channel.knot_rate))
        return in_pieces(piece, values, blocks, paths.hydrophone, paths.start, paths.offset)[0]

    def taps_at(self, paths: Excerpts, samples: Tensor) -> Tensor:
        def piece(*fields: Tensor) -> tuple[Tensor]:
            time, phase = self._clock(own := Excerpts(*fields), samples)
            responses, weights = self._knots(own, time)
            lags = (time - samples - self.taps)[..., None] + torch.arange(self.taps, device=time.device)
            return (
                _between(weights.mT.to(responses.dtype) @ responses, _FINE * lags) * phasor(phase)[..., None],
            )

        values = len(samples) * (_WINDOW * self.taps + self.channel.knots.shape[2])
        return in_pieces(piece, values, paths.hydrophone, paths.start, paths.offset)[0]

    def mean_taps(self, paths: Excerpts) -> Tensor:
        return self.taps_at(paths, self.middles(24, self.length, paths.offset)).mean(1)
