"""Streams that differ in their constellation."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.arrays import as_numbers, takes_arrays
from unfold.core.errors import SettingError
from unfold.modulation.constellation import Constellation, checked_points


class StreamConstellations(Constellation):
    """A constellation for each stream. Symbols are [..., streams, symbols], and bits [..., streams, bits, symbols].

    `bits` is that of the largest. A smaller one ignores its leading bits, whose extrinsic LLRs are zero, so its
    points repeat in `points` [streams, 2**bits]. `energy` is the streams' mean.
    """

    is_square = False

    def __init__(self, streams: Sequence[Constellation]) -> None:
        nn.Module.__init__(self)
        self.streams: Any = nn.ModuleList(streams)
        self.bits = max(own.bits for own in streams)

    @property
    def energy(self) -> float:  # type: ignore[override]
        return sum(own.energy for own in self.streams) / len(self.streams)

    @property
    def unit(self) -> float:  # type: ignore[override]
        return min(own.unit for own in self.streams)

    @property
    def pairs(self) -> Tensor:
        return torch.stack([own.pairs.repeat(1 << self.bits - own.bits, 1) for own in self.streams])

    @Constellation.points.setter  # type: ignore[attr-defined]
    def points(self, points: Any) -> None:
        self._lent = None
        for own, new in zip(self.streams, _for_each(points, len(self.streams)), strict=True):
            own.points = new

    def by_stream(self, streams: int) -> Sequence[Constellation]:
        return list(self.streams)

    def _each(self, method: Callable[..., Any], llr: Tensor, *seen: Tensor) -> list[Any]:
        """`method` of each stream's constellation, on its share of what is `seen` and of `llr`."""
        self._refuse_edits()
        seen = torch.broadcast_tensors(*seen) if seen else ()
        return [
            method(own, *(each[..., index, :] for each in seen), llr[..., index, -own.bits :, :])
            for index, own in enumerate(self.streams)
        ]

    def _all_planes(self, llrs: list[Tensor]) -> Tensor:
        return torch.stack([nn.functional.pad(own, (0, 0, self.bits - own.shape[-2], 0)) for own in llrs], -3)

    @takes_arrays
    def map(self, bits: Tensor) -> Tensor:
        return torch.stack(self._each(Constellation.map, bits), -2)

    @takes_arrays
    def nearest(self, values: Tensor) -> Tensor:
        return torch.stack([own.nearest(values[..., index, :]) for index, own in enumerate(self.streams)], -2)

    @takes_arrays
    def moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = zip(*self._each(Constellation.moments, llr), strict=True)
        return torch.stack(means, -2), torch.stack(variances, -2)

    @takes_arrays
    def llrs(self, linear: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        return self._all_planes(self._each(Constellation.llrs, prior, linear, precision))

    @takes_arrays
    def posterior(self, linear: Tensor, precision: Tensor, llr: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = zip(*self._each(Constellation.posterior, llr, linear, precision), strict=True)
        return torch.stack(means, -2), torch.stack(variances, -2)

    @takes_arrays
    def demap(
        self,
        samples: Tensor,
        noise_variance: Tensor | float,
        gain: Tensor | None = None,
        gain_variance: Tensor | float = 0.0,
        prior: Tensor | None = None,
    ) -> Tensor:
        given = noise_variance, 1.0 if gain is None else gain, gain_variance
        seen = (torch.as_tensor(each, device=samples.device) for each in given)
        prior = samples.real.new_zeros(()) if prior is None else prior
        prior = prior.expand(*samples.shape[:-1], self.bits, samples.shape[-1])
        return self._all_planes(self._each(Constellation.demap, prior, samples, *seen))

    def gain_score(
        self, samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor
    ) -> tuple[Tensor, Tensor]:
        given = samples, gain, gain_variance, noise
        results = [
            own.gain_score(*(each[:, index] for each in given), llr[:, index, -own.bits :])
            for index, own in enumerate(self.streams)
        ]
        scores, precisions = zip(*results, strict=True)
        return torch.stack(scores, 1), torch.stack(precisions, 1)


def _for_each(points: Any, streams: int) -> list[NDArray[np.complex128]]:
    """Each stream's points, from one list for all or a list for each. A row that repeats itself is cut short."""
    if not _lists_streams(points):
        return [checked_points(points)] * streams
    if len(points) != streams:
        raise SettingError(
            "points", f"lists {len(points)} constellations for {streams} stream{'s' * (streams > 1)}"
        )
    rows = [
        as_numbers("points", own.points if isinstance(own, Constellation) else own).ravel() for own in points
    ]
    shortened = [row[: len(np.unique(row))] for row in rows]
    return [
        checked_points(short if np.array_equal(np.resize(short, len(row)), row) else row)
        for row, short in zip(rows, shortened, strict=True)
    ]


def _lists_streams(points: Any) -> bool:
    if isinstance(points, list | tuple):
        return any(isinstance(own, Constellation) or as_numbers("points", own).size > 1 for own in points)
    return np.ndim(points) == 2 and min(points.shape) > 1


def constellation_of(points: Any, streams: int) -> Constellation:
    """A new one in float64, from a constellation, its `points`, or a list of either for so many `streams`."""
    if isinstance(points, StreamConstellations):
        points = list(points.streams)
    if isinstance(points, list | tuple) and len(points) == 1:  # one row, for all streams
        points = points[0]
    if isinstance(points, Constellation):
        return copy.deepcopy(points).to("cpu", torch.float64)
    each = _for_each(points, streams)
    if all(np.array_equal(own, each[0]) for own in each):
        return Constellation(each[0], dtype=torch.float64)
    return StreamConstellations([Constellation(own, dtype=torch.float64) for own in each])
