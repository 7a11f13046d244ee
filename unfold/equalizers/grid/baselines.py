"""Grid baselines and the bound. They are told the noise, fix the channel at the start, and only detect again."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from unfold.coding.encoders import padded_rows
from unfold.core.errors import SettingError
from unfold.core.records import Feedback, Observation, Sent
from unfold.core.tensors import constant, pick, power
from unfold.equalizers.equalizer import true_taps
from unfold.equalizers.grid.equalizer import Detector, GridEqualizer, GridState
from unfold.frames.grid import GridLayout, ResourceGrid


@dataclass(frozen=True)
class FixedState(GridState):
    weight: Tensor  # the noise variance over that and the channel's error, [frames, symbols or 1, subcarriers or 1]


class FixedChannel(GridEqualizer):
    reads_belief, needs_noise = False, True

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The channel, and the variance of each gain's error over the noise variance, [frames or 1, streams, ...]."""
        raise NotImplementedError

    def start(self, observation: Observation, truth: Sent | None) -> FixedState:
        observation, level = self.scaled(observation)
        channel, error = self.estimate(observation)
        weight = 1 / (1 + self.layout.constellation.energy * error.sum(1))
        return FixedState(observation, channel * self.layout.reach, level, weight.expand(len(level), -1, -1))

    def forward(self, state: FixedState, feedback: Feedback, turn: int) -> tuple[Tensor, FixedState]:
        assert state.taps is not None
        samples, trust = state.observation.samples, 1 / state.observation.noise_variance
        llr = self.detect(samples, state.taps, trust, state.weight, self.layout.to_grid(feedback.extrinsic))
        return self.layout.from_grid(llr), state

    def advice(self) -> str:
        return "more pilots, or receiver=joint"


class KnownGrid(FixedChannel):
    """The bound of a receiver that is told the channel. What subcarriers leak into each other counts as noise."""

    genie = True

    def start(self, observation: Observation, truth: Sent | None) -> FixedState:
        channel = true_taps(truth)
        if truth is not None and truth.drift is not None:
            noise = observation.noise_variance.reshape(len(channel), -1)
            observation = observation.replace(
                noise_variance=noise * (1 + truth.drift / noise.mean(1, keepdim=True))
            )
        observation, level = self.scaled(observation)
        silent = level <= 1e-5 * power(channel).flatten(1).mean(1).sqrt()
        channel = (channel / torch.where(silent, torch.inf, level).view(-1, 1, 1, 1, 1)).to(
            observation.samples.dtype
        )
        return FixedState(
            observation, channel, level, torch.ones_like(self.layout.used[:1, :1]).expand(len(level), 1, 1)
        )


def _despread(grid: ResourceGrid, stream: int, group: tuple[int, int]) -> sparse.csr_array | None:
    """Least squares on groups of neighbouring pilots, over which the gains are taken as equal, [elements, elements].

    None if some group cannot tell this stream from the others.
    """
    own, flat, entries = grid.pilots[stream] != 0, grid.pilots.reshape(grid.streams, -1), []
    rows = np.flatnonzero(own.any(1))
    for times in np.array_split(rows, max(1, len(rows) // group[0])):
        columns = np.flatnonzero(own[times].any(0))
        for part in np.array_split(columns, max(1, len(columns) // group[1])):
            places = (times[:, None] * grid.subcarriers + part)[own[times][:, part]]
            present = np.flatnonzero(flat[:, places].any(1))
            matrix = flat[present][:, places].T
            if len(places) < len(present) or (len(present) > 1 and np.linalg.cond(matrix) > 10):
                return None
            weights = np.linalg.pinv(matrix)[present.tolist().index(stream)]
            entries += [
                (target, source, weight)
                for target in places
                for source, weight in zip(places, weights, strict=True)
            ]
    targets, sources, values = zip(*entries, strict=True)
    return sparse.csr_array((values, (targets, sources)), shape=(own.size, own.size))


def _lines(known: NDArray, places: NDArray, index: NDArray) -> sparse.csr_array:
    """Linear interpolation and extrapolation along each row of `known` [lines, length] that has any.

    `places` [length] are positions, and `index` [lines, length] numbers the elements.
    """
    pieces = []
    for marks, numbers in zip(known, index, strict=True):
        if len(have := np.flatnonzero(marks)):
            have = have[places[have].argsort()]
            upper = np.searchsorted(places[have], places).clip(min(1, len(have) - 1), len(have) - 1)
            left, right = have[(upper - 1).clip(0)], have[upper]
            share = (places - places[left]) / np.where(left == right, np.inf, places[right] - places[left])
            pieces += [
                np.stack([1 - share, numbers, numbers[left]]),
                np.stack([share, numbers, numbers[right]]),
            ]
    values, targets, sources = np.concatenate(pieces, 1)
    return sparse.csr_array(
        (values, (targets.astype(int), sources.astype(int))), shape=(index.size, index.size)
    )


def _interpolation(grid: ResourceGrid, stream: int) -> sparse.csr_array:
    """Along the frequency and then along the time; the other way round where pilots are staggered."""
    own, times = grid.pilots[stream] != 0, np.arange(grid.symbols)
    index = np.arange(own.size).reshape(own.shape)
    if own.any(0).sum() >= 1.5 * own.sum(1).max():
        return _lines(np.broadcast_to(own.any(0), own.shape), grid.bins, index) @ _lines(
            own.T, times, index.T
        )
    return _lines(np.broadcast_to(own.any(1), own.T.shape), times, index.T) @ _lines(own, grid.bins, index)


class LeastSquaresGrid(FixedChannel):
    """Least squares at the pilots and linear interpolation between them. The detector is told the noise in that.

    Gains are taken as equal over a `group` of so many pilot symbols and pilots. By default it is the smallest that
    tells apart the streams that share elements.
    """

    def __init__(
        self, layout: GridLayout, detector: Detector = "lmmse", group: tuple[int, int] | None = None
    ) -> None:
        super().__init__(layout, detector)
        grid, operators = layout.grid, []
        groups = (
            [group]
            if group
            else sorted(itertools.product((1, 2, 4), (1, 2, 3, 4)), key=lambda pair: pair[0] * pair[1])
        )
        for stream in range(grid.streams):
            fitting = (each for size in groups if (each := _despread(grid, stream, size)) is not None)
            if (despread := next(fitting, None)) is None:
                raise SettingError(
                    "receiver",
                    f"no few neighbouring pilots tell stream {stream} from the others; use lmmse or joint",
                )
            operators.append(_interpolation(grid, stream) @ despread)
        whole = sparse.csr_array(sparse.vstack(operators))
        whole.eliminate_zeros()
        whole.sort_indices()
        sources = padded_rows(whole, 0)
        weights = np.zeros(sources.T.shape, complex)
        weights[np.arange(len(sources)) < np.diff(whole.indptr)[:, None]] = whole.data
        self.sources, self.weights = constant(sources), constant(weights.T)
        self.error = constant((abs(weights) ** 2).sum(1).reshape(1, *layout.shape))

    def estimate(self, observation: Observation) -> tuple[Tensor, Tensor]:
        samples, weights = observation.samples.flatten(2), torch.view_as_complex(self.weights)
        channel = pick(samples, self.sources[0]) * weights[0]
        for sources, weight in zip(self.sources[1:], weights[1:], strict=True):
            channel = torch.addcmul(channel, pick(samples, sources), weight)
        return channel.unflatten(2, self.layout.shape), self.error


def _factor(examples: Tensor, most: int) -> Tensor:
    """F with F·Fᴴ the covariance of `examples` [count, size], without the directions below 1e-7 of the largest."""
    examples = examples.to(torch.complex128) / len(examples) ** 0.5
    wide = len(examples) < examples.shape[1]
    values, vectors = torch.linalg.eigh(
        examples.conj() @ examples.T if wide else examples.T @ examples.conj()
    )
    kept = min(most, int((values > 1e-7 * values[-1]).sum()))
    return examples.T @ vectors[:, -kept:] if wide else vectors[:, -kept:] * values[-kept:].sqrt()


@dataclass(frozen=True)
class GridCovariance:
    """Factors of each stream's covariance over `time` and over `frequency`, and the covariance of the `antennas`."""

    time: list[Tensor]
    frequency: list[Tensor]
    antennas: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, antennas: Tensor) -> "GridCovariance":
        """From examples: [count, streams, subcarriers], [count, streams, symbols] and [count, antennas]."""
        time = [_factor(own, 12) for own in columns.unbind(1)]
        time = [own / power(own).sum(1).amax().sqrt() for own in time]
        matrix = (antennas.T @ antennas.conj()).to(torch.complex128)
        return cls(
            time, [_factor(own, 512) for own in rows.unbind(1)], matrix / matrix.diagonal().real.mean()
        )


class LMMSEGrid(FixedChannel):
    """The LMMSE estimate from all pilots, for a known covariance over time, frequency and antennas."""

    def __init__(self, layout: GridLayout, covariance: GridCovariance, detector: Detector = "lmmse") -> None:
        super().__init__(layout, detector)
        grid, self.ranks = (
            layout.grid,
            [(t.shape[1], f.shape[1]) for t, f in zip(covariance.time, covariance.frequency, strict=True)],
        )
        if (unknowns := sum(t * f for t, f in self.ranks)) > 4096:
            raise SettingError(
                "receiver", f"this channel's covariance has rank {unknowns}, over lmmse's 4096; use joint"
            )
        times, columns = np.nonzero((grid.pilots != 0).any(0) & ~grid.data.any(0))
        pilots = torch.from_numpy(grid.pilots[:, times, columns])
        parts = zip(pilots, covariance.time, covariance.frequency, strict=True)
        matrix = torch.cat(
            [(own[:, None, None] * t[times, :, None] * f[columns, None]).flatten(1) for own, t, f in parts], 1
        )
        strengths, vectors = torch.linalg.eigh(matrix.mH @ matrix)
        shares, directions = torch.linalg.eigh(covariance.antennas)
        self.places, self.matched, self.vectors = (
            constant(times * grid.subcarriers + columns),
            constant((matrix @ vectors).conj()),
            constant(vectors.T),
        )
        self.strengths, self.shares, self.directions = (
            constant(strengths.clamp_min(0)),
            constant(shares.clamp_min(1e-9)),
            constant(directions),
        )
        self.time, self.frequency = (
            constant(torch.cat(covariance.time, 1)),
            constant(torch.cat(covariance.frequency, 1).T),
        )
        # Each eigenvector's mean power along the frequency, in each stream and symbol.
        blocks = [
            own.unflatten(0, rank)
            for own, rank in zip(vectors.split([t * f for t, f in self.ranks]), self.ranks, strict=True)
        ]
        spread = [
            (power(torch.einsum("tb,bdn->tdn", t, own)) * power(f).mean(0)[:, None]).sum(1)
            for own, t, f in zip(blocks, covariance.time, covariance.frequency, strict=True)
        ]
        self.spread = constant(torch.cat(spread).T)

    def start(self, observation: Observation, truth: Sent | None) -> FixedState:
        """The covariance is that of a channel of unit power, so this baseline depends on the samples' scale."""
        scaled, level = self.scaled(observation)
        channel, error = self._estimate(scaled, level.to(self.spread.dtype))
        return FixedState(
            scaled,
            channel * self.layout.reach,
            level,
            1 / (1 + self.layout.constellation.energy * error.sum(1)),
        )

    def _estimate(self, observation: Observation, level: Tensor) -> tuple[Tensor, Tensor]:
        directions, matched, vectors, time, frequency = (
            torch.view_as_complex(each)
            for each in (self.directions, self.matched, self.vectors, self.time, self.frequency)
        )
        noise = (observation.noise_variance.mean(1) * level.square()).clamp_min(1e-9).view(-1, 1, 1)
        gain = 1 / (self.strengths + noise / self.shares[:, None])
        values = (
            directions
            @ ((directions.mH @ pick(observation.samples.flatten(2), self.places) @ matched) * gain)
            @ vectors
        )
        parts = zip(
            values.split([t * f for t, f in self.ranks], -1),
            time.split([t for t, _ in self.ranks], 1),
            frequency.split([f for _, f in self.ranks]),
            strict=True,
        )
        channel = torch.stack([t @ (own.unflatten(-1, (t.shape[1], -1)) @ f) for own, t, f in parts], 2)
        return channel, (gain.mean(1) @ self.spread).view(len(level), self.layout.blocks, -1, 1)
