"""Channels between several streams and several antennas, seen on the elements of an OFDM grid."""

import logging
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.channels.channel import Random
from unfold.channels.measured import MeasuredChannel
from unfold.channels.tdl_profiles import PROFILES
from unfold.core.checks import NonNegative, Positive, checked
from unfold.core.draws import Draws
from unfold.core.errors import SettingError, UnfoldError, suggest
from unfold.core.tensors import constant, phasor, power

logger = logging.getLogger(__name__)
Correlation = Literal["low", "medium", "medium_a", "high"]
# Between the outermost antennas of the transmitter and of the receiver: TS 38.101-4, annex B.2.3.1.
_CORRELATIONS = {"low": (0.0, 0.0), "medium": (0.3, 0.9), "medium_a": (0.3, 0.3874), "high": (0.9, 0.9)}
_SPECULAR_DOPPLER = 0.7  # of the largest shift: TR 38.901, section 7.7.2


@dataclass(frozen=True)
class Geometry:
    """Where a channel is sampled: `frequencies` in Hz, `times` in seconds, and so many `inputs` and `antennas`."""

    frequencies: NDArray
    times: NDArray
    inputs: int
    antennas: int


class GridChannel(Random):
    """A source of gains [frames, antennas, inputs, times, frequencies] of unit mean power.

    A subclass defines `paths`, and sets `line` by `delay_line`.
    """

    longest_delay: float  # in seconds
    delays: NDArray
    line: Tensor

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry

    def paths(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """The gains at the `delays`, [frames, antennas, inputs, times, paths]."""
        raise NotImplementedError

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.paths(count, generator) @ torch.view_as_complex(self.line)

    def describe(self) -> dict[str, Any]:
        """A grid receiver keeps no prior, so there is nothing to pair with one."""
        return {"model": "grid"}

    def delay_line(self, delays: NDArray) -> Tensor:
        """A buffer [paths, frequencies] for delays in seconds."""
        self.delays = delays
        self.longest_delay = float(delays.max())
        return constant(np.exp(-2j * np.pi * np.outer(delays, self.geometry.frequencies)))


def correlation_root(count: int, outermost: float) -> NDArray:
    """A root of the standard's matrix for a line of antennas, with entries outermost^((i − j)/(count − 1))²."""
    gaps = (np.arange(count)[:, None] - np.arange(count)) / max(count - 1, 1)
    values, vectors = np.linalg.eigh(outermost ** (gaps**2))
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def largest_shifts(doppler_hz: float, random: bool, count: int, draws: Draws) -> Tensor:
    """Each frame's largest Doppler shift in Hz, [count]."""
    shares = draws.uniform(count)
    return doppler_hz * (shares if random else torch.ones_like(shares))


class TDLChannel(GridChannel):
    """A profile of the standards: Rayleigh paths with Jakes' spectrum, whose powers sum to one on average.

    Args:
        geometry: where it is sampled.
        profile: TDL-A to TDL-E, whose delays are scaled by `delay_spread_ns`, or one such as TDL-C300.
        doppler_hz: the largest shift. With `random_doppler` each frame draws its own, uniformly up to that.
        correlation: between the antennas at both ends, by the standard's name.
    """

    @checked
    def __init__(
        self,
        geometry: Geometry,
        profile: str = "TDL-C300",
        *,
        delay_spread_ns: Positive = 100.0,
        doppler_hz: NonNegative = 0.0,
        random_doppler: bool = False,
        correlation: Correlation = "low",
    ) -> None:
        super().__init__(geometry)
        if profile not in PROFILES:
            raise SettingError("profile", f"unknown name {profile!r}; {suggest(profile, PROFILES)}")
        if (cycles := doppler_hz * float(np.ptp(geometry.times))) > 100:
            raise SettingError("doppler_hz", f"is {cycles:.0f} cycles a frame, but the limit is 100")
        table, self.doppler_hz, self.random_doppler = PROFILES[profile], doppler_hz, random_doppler
        delays, powers = (np.array(column) for column in table.columns())
        powers = 10 ** (powers / 10)
        self.specular, self.amplitudes = table.specular, constant(np.sqrt(powers / powers.sum()))
        self.line = self.delay_line(delays * 1e-9 * (delay_spread_ns if table.scaled else 1))
        # Gaussian amplitudes at the Gauss-Chebyshev nodes of Jakes' spectrum, enough of them to make J₀ exact.
        nodes = 6 + math.ceil(1.5 * math.pi * cycles)
        self.cosines, self.times = (
            constant(np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)),
            constant(geometry.times),
        )
        self.outermost = sending, receiving = _CORRELATIONS[correlation]
        self.mixing = constant(
            np.kron(
                correlation_root(geometry.antennas, receiving), correlation_root(geometry.inputs, sending)
            )
        )

    def _specular_phases(self, count: int, draws: Draws) -> Tensor:
        """[frames, antennas·inputs], whose phasors have the antennas' correlation.

        The ray is a plane wave. Across a line of antennas, a Gaussian phase slope of variance −2·ln(outermost) gives
        just the standard's matrix. Uncorrelated antennas each have a phase of their own.
        """
        if not any(self.outermost):
            return 2 * math.pi * draws.uniform(count, len(self.mixing))

        def along(size: int, outermost: float) -> Tensor:
            slope = math.sqrt(-2 * math.log(outermost)) * draws.normal(count, 1)
            return slope * torch.arange(size, device=slope.device) / max(size - 1, 1)

        sending, receiving = self.outermost
        phases = (
            along(self.geometry.antennas, receiving)[..., None]
            + along(self.geometry.inputs, sending)[:, None]
        )
        return phases.flatten(1) + 2 * math.pi * draws.uniform(count, 1)

    def path_gains(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """[frames, antennas·inputs, paths, times]."""
        draws, pairs, paths, nodes = (
            self.draws(generator),
            len(self.mixing),
            len(self.amplitudes),
            len(self.cosines),
        )
        turns = (
            2
            * math.pi
            * largest_shifts(self.doppler_hz, self.random_doppler, count, draws)[:, None]
            * self.times
        )
        white = draws.complex_normal(count, pairs, paths * nodes)
        mixed = (self.mixing.to(white.dtype) @ white).view(count, pairs * paths, nodes) / math.sqrt(nodes)
        gains = (mixed @ phasor(self.cosines[:, None] * turns[:, None])).view(count, pairs, paths, -1)
        if self.specular:
            phases = self._specular_phases(count, draws)[..., None, None]
            ray = phasor(phases + _SPECULAR_DOPPLER * turns[:, None, None])
            gains = torch.cat([ray, gains[:, :, 1:]], 2)
        return gains * self.amplitudes[:, None]

    def paths(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.path_gains(count, generator).mT.unflatten(
            1, (self.geometry.antennas, self.geometry.inputs)
        )


class MeasuredGridChannel(GridChannel):
    """Draws from `responses`, whose taps are 1/`sample_rate` apart. It holds still.

    Of an array's responses, each input gets a different one, with its antennas together. Of a single antenna's, each
    pair of input and antenna draws its own.
    """

    def __init__(self, geometry: Geometry, responses: MeasuredChannel, sample_rate: float) -> None:
        super().__init__(geometry)
        self.responses = responses
        self.length = int(responses.responses.abs().amax(0).nonzero().max()) + 1
        self.line = self.delay_line(np.arange(self.length) / sample_rate)
        source = responses.path or "responses"
        if responses.antennas not in (1, geometry.antennas):
            raise UnfoldError(
                f"{source}: has {responses.antennas} antennas, but the link has {geometry.antennas}"
            )
        if responses.antennas > 1 and (held := len(responses.pairs) // responses.antennas) < geometry.inputs:
            raise UnfoldError(
                f"{source}: each of the {geometry.inputs} sending antennas needs a response of its own, "
                f"but it holds {held}"
            )
        if abs(gain_db := 10 * math.log10(max(self._mean_power(), 1e-12))) > 1:
            logger.warning(
                "%s: its responses have unit energy over the whole FFT, but a mean gain of %+.1f dB on the "
                "subcarriers in use; the SNR there differs by as much from the one reported", source, gain_db,
            )  # fmt: skip

    def _mean_power(self) -> float:
        """On the subcarriers in use, from the responses' mean autocorrelation."""
        pieces = self.responses.responses[:, : self.length].split(1024)
        spectrum = sum(power(torch.fft.fft(piece, 2 * self.length)).sum(0) for piece in pieces)
        lags = torch.fft.ifft(spectrum)[: self.length] / len(self.responses.pairs)
        return float(2 * (lags * torch.view_as_complex(self.line).mean(1)).sum().real - lags[0].real)

    def _taps(self, count: int, generator: torch.Generator | None) -> Tensor:
        where = self.geometry
        if self.responses.antennas > 1:
            taps = self.responses.sample_different(count, where.inputs, generator).transpose(1, 2)
        else:
            taps = self.responses.sample(count * where.antennas * where.inputs, generator)
        return taps[..., : self.length]

    def _held(self, gains: Tensor) -> Tensor:
        where = self.geometry
        gains = gains.reshape(-1, where.antennas, where.inputs, 1, gains.shape[-1])
        return gains.expand(-1, -1, -1, len(where.times), -1)

    def paths(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._held(self._taps(count, generator))

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._held(self._taps(count, generator) @ torch.view_as_complex(self.line))


class SeparateUsers(GridChannel):
    """The users' `channels` side by side: one for each, or one whose inputs are the ports of all.

    Its own inputs are all users' layers, before each user's `precoder` [ports, layers].
    """

    def __init__(self, channels: list[GridChannel], precoder: NDArray | None) -> None:
        super().__init__(channels[0].geometry)
        self.channels = nn.ModuleList(channels)
        self.line = self.delay_line(np.concatenate([each.delays for each in channels]))
        self.precoder = None if precoder is None else constant(precoder)

    def paths(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Each user is silent on the paths of the others."""
        gains = [channel.paths(count, generator) for channel in self.channels]  # type: ignore[operator]
        ends = np.cumsum([each.shape[-1] for each in gains]).tolist()
        return self._joined(
            [
                nn.functional.pad(each, (end - each.shape[-1], ends[-1] - end))
                for each, end in zip(gains, ends, strict=True)
            ]
        )

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._joined([channel.sample(count, generator) for channel in self.channels])  # type: ignore[operator]

    def _joined(self, gains: list[Tensor]) -> Tensor:
        if self.precoder is not None:
            precoder = torch.view_as_complex(self.precoder)
            gains = [
                torch.einsum("fauptk,pl->faultk", each.unflatten(2, (-1, len(precoder))), precoder).flatten(
                    2, 3
                )
                for each in gains
            ]
        return gains[0] if len(gains) == 1 else torch.cat(gains, 2)
