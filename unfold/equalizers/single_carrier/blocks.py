"""What the single-carrier equalizers share. X and Y are unitary DFTs of a block; H = Φh, so Y = X·H + noise.

A row is one block of one frame. Values of an antenna are [rows, antennas, ...], and those of the symbols
[rows, 1, ...].
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.amp.mackay import FIRST_NOISE, LEAST_NOISE
from unfold.core.errors import SettingError
from unfold.core.records import Feedback, Observation, Record, Sent, true_taps
from unfold.core.tensors import energy
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.samples import UnknownNoise, level_of, samples_alone
from unfold.frames.layout import FrameLayout


def spectrum_of(block: Tensor) -> Tensor:
    return torch.fft.fft(block, norm="ortho")


def block_of(spectrum: Tensor) -> Tensor:
    return torch.fft.ifft(spectrum, norm="ortho")


def as_rows(values: Tensor) -> Tensor:
    """[frames, blocks, N] or [frames, antennas, blocks, N] as [rows, antennas, N]."""
    return (values.transpose(1, 2) if values.ndim == 4 else values[:, :, None]).flatten(0, 1)


def like_samples(rows: Tensor, samples: Tensor) -> Tensor:
    """The reverse of `as_rows`, to the leading dimensions of `samples`."""
    by_frame = rows.unflatten(0, (-1, samples.shape[-2]))
    return by_frame.transpose(1, 2) if samples.ndim == 4 else by_frame[:, :, 0]


def pooled(values: Tensor, count: int) -> Tensor:
    """In each row, the sum over the run of `count` rows that it belongs to."""
    if count == 1:
        return values
    runs = values.unflatten(0, (-1, count))
    return runs.sum(1, keepdim=True).expand(runs.shape).flatten(0, 1)


def soft_blocks(layout: FrameLayout, llr: Tensor, seen: Any = None) -> tuple[Tensor, Tensor]:
    """The mean and variance of every symbol, [rows, 1, M], under the bits' `llr` [rows, bits, symbols].

    They are posterior to the `linear` and `precision` of the detector's message `seen`, if there is one.
    """
    if seen is None:
        moments = layout.constellation.moments(llr)
    else:
        moments = layout.constellation.posterior(
            layout.data_part(seen.linear[:, 0]), seen.precision[:, 0], llr
        )
    mean, variance = layout.among_known(*moments)
    return mean[:, None], variance[:, None]


def known_per_block(layout: FrameLayout) -> tuple[Tensor, Tensor]:
    """How many pilots and how many data symbols there are in each block that has data."""
    pilots = (layout.pilot_symbols() != 0).sum(-1).expand(layout.rows)
    data = layout.data.sum(-1).expand(layout.rows)
    return pilots[data > 0], data[data > 0]


def unexplained_power(
    y: Tensor, x: Tensor, variances: Tensor, taps: Tensor, fitted: int, sharing: int
) -> Tensor:
    """The power of Y − X·H beyond what the symbols' `variances` account for, [rows, antennas, 1].

    It is at least the error of so many `fitted` taps. Each run of `sharing` rows has one channel and one noise.
    """
    size = y.shape[-1]
    residual = energy(torch.addcmul(y, x, torch.fft.fft(taps, size), value=-1)) / size
    residual, vx = (pooled(each, sharing) / sharing for each in (residual, variances.mean(-1, keepdim=True)))
    return torch.maximum(
        residual - vx * energy(taps), residual * fitted / pooled(energy(x), sharing).clamp_min(1)
    )


@dataclass(frozen=True)
class Blocks(Record):
    """What a layer is given."""

    spectrum: Tensor  # Y, [rows, antennas, M]
    noise: Tensor  # σ², [rows, antennas, 1]
    llr: Tensor  # the data bits' priors, [rows, bits per symbol, symbols]
    sharing: int = 1  # each run of so many rows has one channel
    measure_noise: bool = True  # whether the layer's `residual_ratio` is read


@dataclass(frozen=True)
class Detected(Record):
    """A detector's extrinsic message about the symbols, q̂ with the variance ν^q, in natural form."""

    linear: Tensor  # q̂/ν^q, [rows, 1, M]
    precision: Tensor  # 1/ν^q, [rows, 1, 1 or M]


@dataclass(frozen=True)
class BlockState(EqualizerState):
    """`taps` are on the scale of the user's samples and symbols. The rest is [frames, blocks, antennas or 1, ...]."""

    level: Tensor | None  # by which the samples are divided; None is 1
    noise: Tensor  # as last measured, on that scale
    messages: Any = None  # whatever an equalizer keeps for its next pass
    detected: Detected | None = None  # of the data symbols, [frames, blocks, symbols or 1]


def _told_noise(observation: Observation, level: Tensor | None, otherwise: float) -> Tensor:
    """The noise variance of the samples over their `level`."""
    noise = observation.noise_variance[:, None, None, None]
    if isinstance(observation, UnknownNoise):
        return otherwise * noise
    return noise if level is None else (noise / level / level).clamp(1e-12, 1e6)


class SingleCarrierEqualizer(Equalizer):
    """Brings the samples to the form that the algorithms are written for, and their results back.

    That form has taps that start at delay zero, and symbols and taps of about unit power. Each block has a channel
    of its own, unless one of them has data and no pilots: then a frame's blocks share one. Given the samples alone,
    an equalizer measures the noise.

    Args:
        layout: of single-carrier blocks.
        normalize: whether each antenna is scaled to unit power, as it must be unless its channel has unit mean energy.
    """

    combines = True
    blind = False  # whether it measures the noise even where it is told
    reports_noise = False  # whether its measure is good enough for `Decoded.noise_variance`

    def __init__(self, layout: FrameLayout, normalize: bool) -> None:
        if layout.kind != "blocks" or layout.precoder is not None:
            raise SettingError("layout", "must be of single-carrier blocks, without a precoder")
        super().__init__(layout.normalised())
        self.amplitude = layout.frame.amplitude  # of the user's symbols, over those of `self.layout`
        self.normalize = normalize
        self.sharing = 1 if known_per_block(layout)[0].all() else layout.rows

    def checked(self, observation: Any) -> Observation:
        told = isinstance(observation, Observation) and not isinstance(observation, UnknownNoise)
        if not self.genie and (self.blind or not told):
            return UnknownNoise(**vars(super().checked(samples_alone(observation, self.layout))))
        checked = super().checked(observation)
        if not self.normalize:
            return checked
        floored = checked.noise_variance  # at a value that samples of another scale may lie far below
        return checked.replace(
            noise_variance=torch.as_tensor(observation.noise_variance).to(floored).expand_as(floored)
        )

    def block_samples(self, state: EqualizerState) -> Tensor:
        samples, lead = state.observation.samples, self.layout.frame.lead
        return samples.roll(lead, -1) if lead else samples

    def _level(self, samples: Tensor) -> Tensor:
        """The root mean square of each antenna's `samples` [frames, blocks, antennas, M] over the frame."""
        return level_of(samples.transpose(1, 2)).transpose(1, 2).expand(*samples.shape[:3], 1)

    def start(self, observation: Observation, truth: Sent | None) -> BlockState:
        samples = self.by_frame(as_rows(observation.samples))
        level = self._level(samples) if self.normalize else None
        noise = _told_noise(observation, level, FIRST_NOISE).expand(*samples.shape[:3], 1)
        return BlockState(observation, true_taps(truth) if self.genie else None, level, noise)

    def _samples(self, state: BlockState) -> Tensor:
        rows = as_rows(self.block_samples(state))
        return rows if state.level is None else rows / state.level.flatten(0, 1)

    def _blocks(self, state: BlockState, llr: Tensor) -> Blocks:
        return Blocks(spectrum_of(self._samples(state)), state.noise.flatten(0, 1), llr, self.sharing)

    def _least_noise(self, state: BlockState) -> Tensor:
        """The noise variance that the equalizer is told, or else a floor, [rows, antennas, 1]."""
        return (
            _told_noise(state.observation, state.level, LEAST_NOISE).expand(state.noise.shape).flatten(0, 1)
        )

    def _tap_unit(self, state: BlockState) -> Tensor | float:
        return (1 if state.level is None else state.level.flatten(0, 1)) / self.amplitude

    def _tap_rows(self, state: BlockState) -> Tensor:
        assert state.taps is not None
        return as_rows(state.taps) / self._tap_unit(state)

    def _users_taps(self, state: BlockState, taps: Tensor) -> Tensor:
        return like_samples(taps * self._tap_unit(state), state.observation.samples)

    def _decoded_blocks(self, codeword: Tensor) -> Tensor:
        return as_rows(self.layout.modulate(codeword))

    def _demapped(
        self, state: BlockState, prior: Tensor, seen: Any, taps: Tensor, noise: Tensor, messages: Any = None
    ) -> tuple[Tensor, BlockState]:
        """A pass's result: the extrinsic LLRs from the detector's message `seen`, and the next state.

        It keeps its old `messages` unless there are new ones.
        """
        layout = self.layout
        linear, precision = layout.data_part(seen.linear[:, 0]), seen.precision[:, 0]
        if precision.shape[-1] > 1:
            precision = layout.data_part(precision)
        return layout.from_grid(layout.constellation.llrs(linear, precision, prior)), state.replace(
            taps=self._users_taps(state, taps),
            noise=self.by_frame(noise),
            messages=state.messages if messages is None else messages.map(self.by_frame),
            detected=Detected(linear, precision).map(self.by_frame),
        )

    def equalized(self, state: BlockState, feedback: Feedback) -> Tensor | None:
        seen = state.detected
        return None if seen is None else seen.linear / seen.precision.clamp_min(1e-6)

    def estimates(self, state: BlockState) -> dict[str, Tensor]:
        if not (self.reports_noise and isinstance(state.observation, UnknownNoise)):
            return super().estimates(state)
        noise = state.noise if state.level is None else state.noise * state.level.square()
        return super().estimates(state) | {"noise_variance": noise.mean((1, 2, 3))}
