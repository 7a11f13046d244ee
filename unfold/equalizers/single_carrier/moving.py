"""Expectation propagation that follows a channel within a block, and learns its statistics and the noise there."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from unfold.core.checks import Fraction, Integer, Iterations, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Damping, Gain, Learnable, blend, blend_positive
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import add_scaled, constant, energy, power, scale
from unfold.equalizers.equalizer import TINY, Equalizer, EqualizerState
from unfold.equalizers.single_carrier.antennas import antenna_rows, like_samples
from unfold.equalizers.single_carrier.blocks import block_variance, soft_block, spectrum_of
from unfold.equalizers.single_carrier.ep import divided
from unfold.equalizers.single_carrier.moving_channel import MovingChannel
from unfold.equalizers.universal.blind import FIRST_NOISE, level_of, next_noise
from unfold.links.single_carrier import BlockLayout

_STRENGTHS = 5.0 ** torch.arange(-8.0, 0.5)  # that a tap may have, beside the samples' power
_LEAST_NOISE = 1e-4
_FIRST_STEPS, _FINAL_STEPS = 3, 3


@dataclass(frozen=True)
class Statistics(Record):
    """Coefficient k of a tap has the variance strength·shares[k]. The antennas share each tap's strength."""

    weights: Tensor  # the probability of each strength, [rows, strengths, 1]
    shares: Tensor  # [rows, 1, shapes, 1]
    noise: Tensor  # [rows, antennas, 1]


@dataclass(frozen=True)
class Estimate(Record):
    coefficients: Tensor  # [rows, antennas, shapes, L]
    gains: Tensor  # their DFTs
    variance: Tensor  # the sum of their errors' variances, [rows, antennas, 1]
    score: Tensor  # GAMP's ŝ, [rows, antennas, M]
    statistics: Statistics


@dataclass(frozen=True)
class Detection(Record):
    """The messages to and from the symbols' denoiser, as in `EPMessages`, [rows, 1, ...]."""

    linear: Tensor
    precision: Tensor
    symbols: Tensor
    variance: Tensor


def shrink(
    estimate: Tensor, variance: Tensor, old: Statistics, strengths: Tensor
) -> tuple[Tensor, Tensor, Statistics]:
    """The coefficients' posterior means and summed variances, and a step of EM on their statistics.

    A share that the samples say little about leans on the one before it, as in a random walk.
    """
    rows, antennas, shapes, _ = estimate.shape
    powers, noise = (
        power(estimate).flatten(1, 2),
        variance[..., None].expand(-1, -1, shapes, -1).flatten(1, 2),
    )
    prior = (old.shares * strengths).expand(-1, antennas, -1, -1).flatten(1, 2)
    inverse = 1 / (prior + noise)
    posterior = (old.weights.log() + inverse.log().sum(1)[..., None] - inverse.mT @ powers).softmax(1)
    factor = prior * inverse
    kept = factor @ posterior
    spread = kept * noise + powers * (factor.square() @ posterior - kept.square()).clamp_min(0)
    seen, freedom = (
        each.view(rows, antennas, shapes, -1).sum((1, 3), keepdim=True)
        for each in (powers * (factor.square() / strengths @ posterior), kept)
    )
    order = torch.arange(shapes, device=seen.device, dtype=seen.dtype)[:, None]
    lean = torch.cat([old.shares[:, :, :1], old.shares[:, :, :-1] * (order[1:] / (order[1:] + 1)) ** 3], 2)
    shares = ((seen + lean) / (freedom + 1)).clamp_min(1e-9)
    new = old.replace(
        weights=posterior.mean(2, keepdim=True) + 1e-3 / powers.shape[-1],
        shares=shares / shares.sum(2, keepdim=True),
    )
    return estimate * kept.view(estimate.shape), spread.view(rows, antennas, -1).sum(2, keepdim=True), new


class TrackingStep(nn.Module):
    """A GAMP step on the coefficients, with the symbols' error as noise; and MacKay's step on the noise variance."""

    def __init__(self) -> None:
        super().__init__()
        self.damping, self.onsager, self.noise_step = Damping(0.8), Gain("onsager"), Gain("variance")

    def residual(self, samples: Tensor, x: Tensor, old: Estimate, channel: MovingChannel) -> Tensor:
        """What the channel leaves of each sample, had that sample had no part in its estimate."""
        own = old.variance * power(x).mean(-1, keepdim=True) * self.onsager()
        return add_scaled(samples - channel(old.gains, x), old.score, own)

    def forward(self, samples: Tensor, x: Tensor, vx: Tensor, old: Estimate, owner: "MovingEP") -> Estimate:
        residual, size = self.residual(samples, x, old, owner.channel), energy(x).clamp_min(TINY)
        total = energy(old.coefficients).sum(2) + old.variance
        expected = old.statistics.noise + total * vx + old.variance * size / x.shape[-1]
        score = blend(old.score, scale(residual, 1 / expected), self.damping())
        matched = torch.fft.ifft(owner.channel.weighed(score) * x[:, :, None].conj(), norm="forward")
        estimate = add_scaled(old.coefficients, matched[..., : owner.length], (expected / size)[..., None])
        coefficients, variance, statistics = shrink(
            estimate, expected / size, old.statistics, owner.strengths
        )
        surprise = power(residual).mean(-1, keepdim=True) / expected
        noise = next_noise(statistics.noise, surprise, self.noise_step(), _LEAST_NOISE)
        gains = torch.fft.fft(coefficients, x.shape[-1])
        return Estimate(coefficients, gains, variance, score, statistics.replace(noise=noise))


def next_symbols(
    layout: BlockLayout, llr: Tensor, old: Detection, division: Learnable, damping: Tensor
) -> Detection:
    """Denoise the symbols, and divide out what the detector said."""
    block, variances = soft_block(layout, llr, layout.data_part(old.linear[:, 0]), old.precision[:, 0])
    x, vx = divided(
        block[:, None], block_variance(layout, variances)[:, None], old.linear, old.precision, division
    )
    return old.replace(
        symbols=blend(old.symbols, x, damping), variance=blend_positive(old.variance, vx, damping)
    )


def first_symbols(layout: BlockLayout, llr: Tensor) -> Detection:
    block, variances = (each[:, None] for each in soft_block(layout, llr))
    zero = torch.zeros_like(block)
    return Detection(zero, zero.real[..., :1], spectrum_of(block), block_variance(layout, variances))


def detected_llrs(layout: BlockLayout, seen: Detection, prior: Tensor) -> Tensor:
    variance = 1 / seen.precision[:, 0].clamp_min(1e-6)
    llr = layout.constellation.demap(
        scale(layout.data_part(seen.linear[:, 0]), variance), variance, prior=prior
    )
    return layout.from_grid(llr)


class MovingLayer(nn.Module):
    """Denoise the symbols, take a step on the channel, and detect."""

    idle_when_cold = (("symbol_damping", "division"),)

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.symbol_damping, self.division, self.step = Damping(damping), Gain("onsager"), TrackingStep()
        self.channel_error = Gain("variance")

    def forward(
        self, samples: Tensor, llr: Tensor, old: Detection, estimate: Estimate, owner: "MovingEP"
    ) -> tuple[Detection, Estimate]:
        seen = next_symbols(owner.layout, llr, old, self.division, self.symbol_damping())
        x, vx = seen.symbols, seen.variance
        estimate = self.step(samples, x, vx, estimate, owner)
        error = estimate.variance * (power(x).mean(-1, keepdim=True) + vx) * self.channel_error()
        residual = self.step.residual(samples, x, estimate, owner.channel)
        linear, precision = owner.channel.detect(
            estimate.gains, residual, x, vx, 1 / (estimate.statistics.noise + error)
        )
        return seen.replace(linear=linear, precision=precision), estimate


@dataclass(frozen=True)
class MovingState(EqualizerState):
    statistics: Statistics | None  # with rows as [frames, blocks]


class MovingEP(Equalizer):
    """Each tap is a sum of `shapes` cosines over the block. The block itself says which taps are strong, how fast they
    move, and how strong the noise is; the observation's noise variance is not used.

    Args:
        layout: the link's.
        taps: how many to estimate.
        shapes: about four for each cycle of Doppler spread in a block, and more where the fading is rough.
        layers: in each turbo iteration.
        damping: the weight of the symbols' new message.
        unrolling: which layers have parameters of their own.

    Shapes: samples [frames, blocks, length] or [frames, antennas, blocks, length]. The taps are each block's mean.
    """

    layout: BlockLayout
    combines = True

    @checked
    def __init__(
        self,
        layout: BlockLayout,
        taps: Taps,
        *,
        shapes: Annotated[Integer, Field(ge=1, le=128)] = 12,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout)
        if 2 * shapes > layout.length:
            raise SettingError(
                "shapes", f"a block of {layout.length} symbols takes {layout.length // 2} at most"
            )
        self.length, self.strengths = taps, constant(_STRENGTHS)
        self.channel, self.first = MovingChannel(shapes, layout.length), TrackingStep()
        self.stack = LayerStack(partial(MovingLayer, damping), layers, unrolling, False)

    def advice(self) -> str:
        return "more receiver.shapes, more link.pilots, or a shorter link.block_length"

    def start(self, observation: Observation, truth: Sent | None) -> MovingState:
        return MovingState(observation, None, None)

    def _samples(self, state: MovingState) -> tuple[Tensor, Tensor]:
        """At unit power, [rows, antennas, M], and their level."""
        samples = state.observation.samples
        rows = antenna_rows(samples).view(len(samples) * self.layout.blocks, -1, 1, self.layout.length)
        level = level_of(rows)[:, :, 0]
        return rows[:, :, 0] / level, level

    def _fitted(self, samples: Tensor, seen: Detection, state: MovingState, steps: int) -> Estimate:
        """From no estimate, and the statistics of the last turbo iteration."""
        shapes, one = len(self.channel.shapes), torch.ones_like(samples.real[..., :1])
        if state.statistics is None:
            shares = (1.0 + torch.arange(shapes, device=one.device, dtype=one.dtype)[:, None]) ** -3
            weights = (1 + self.strengths * self.length) ** -1.5
            statistics = Statistics(
                one[:, :1] * (weights / weights.sum())[:, None],
                one[:, :1, None] * shares / shares.sum(),
                FIRST_NOISE * one,
            )
        else:
            statistics = state.statistics.map(lambda each: each.flatten(0, 1))
        gains = torch.zeros_like(samples)[:, :, None].expand(-1, -1, shapes, -1)
        estimate = Estimate(gains[..., : self.length], gains, one, gains[:, :, 0], statistics)
        for _ in range(steps):
            estimate = self.first(samples, seen.symbols, seen.variance, estimate, self)
        return estimate

    def _taps(self, estimate: Estimate, level: Tensor, state: MovingState) -> Tensor:
        return like_samples((estimate.coefficients[:, :, 0] * level).flatten(0, 1), state.observation.samples)

    def forward(self, state: MovingState, feedback: Feedback, turn: int) -> tuple[Tensor, MovingState]:
        (samples, level), (prior, belief) = self._samples(state), self.grids(feedback)
        seen = first_symbols(self.layout, belief)
        estimate = self._fitted(samples, seen, state, _FIRST_STEPS)
        for index in range(self.stack.depth):
            seen, estimate = self.stack.layer(turn, index)(samples, belief, seen, estimate, self)
        state = state.replace(
            taps=self._taps(estimate, level, state), statistics=estimate.statistics.map(self.by_frame)
        )
        return detected_llrs(self.layout, seen, prior), state

    def final_taps(self, state: Any, codeword: Tensor) -> Tensor:
        samples, level = self._samples(state)
        x = spectrum_of(self.layout.modulate(codeword)).flatten(0, 1)[:, None]
        zero = torch.zeros_like(x.real[..., :1])
        return self._taps(
            self._fitted(samples, Detection(x, zero, x, zero), state, 3 * _FINAL_STEPS), level, state
        )
