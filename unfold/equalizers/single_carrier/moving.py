"""Expectation propagation that follows a channel within a block, and learns its statistics and the noise there.

In its messages, `taps` are the coefficients [rows, antennas, cosines·L], `gain` their DFTs, and `belief` `Statistics`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from unfold.amp.gamp_step import GAMPMessages, OutputMessage, Tuning, gamp_step
from unfold.amp.mackay import LEAST_NOISE, update_noise, update_variance
from unfold.core.checks import Fraction, Integer, Iterations, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Damping, Gain
from unfold.core.records import Feedback, Record
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import add_scaled, constant, energy, power, scale
from unfold.equalizers.samples import level_of
from unfold.equalizers.single_carrier.blocks import BlockState, SingleCarrierEqualizer, soft_blocks
from unfold.equalizers.single_carrier.ep import EPMessages, first_messages, symbol_step
from unfold.equalizers.single_carrier.moving_channel import CoefficientMap, MovingChannel
from unfold.frames.layout import FrameLayout

_STRENGTHS = 5.0 ** torch.arange(-8.0, 0.5)  # that a tap may have, beside the samples' power
_FIRST_STEPS = 3
_FINAL_STEPS = 9
_STILL = 1e-3  # on the first shares of all cosines but the constant, where the pilots cannot tell them apart


@dataclass(frozen=True)
class Statistics(Record):
    """Coefficient k of a tap has the variance strength·shares[k]. The antennas share each tap's strength."""

    weights: Tensor  # the probability of each strength, [rows, strengths, 1]
    shares: Tensor  # [rows, 1, cosines, 1]
    held: bool = False  # whether the shares stay as they are


def shrink(
    strengths: Tensor, estimate: Tensor, variance: Tensor, old: Statistics
) -> tuple[Tensor, Tensor, Statistics]:
    """The coefficients' posterior means and summed variances, and a step on their statistics.

    A share that the samples say little about leans on the one before it, as in a random walk.
    """
    rows, antennas, _ = estimate.shape
    count = old.shares.shape[2]
    powers = power(estimate).view(rows, antennas * count, -1)
    noise = variance[..., None].expand(-1, -1, count, -1).flatten(1, 2)
    prior = (old.shares * strengths).expand(-1, antennas, -1, -1).flatten(1, 2)
    inverse = 1 / (prior + noise)
    posterior = (old.weights.log() + inverse.log().sum(1)[..., None] - inverse.mT @ powers).softmax(1)
    wiener = prior * inverse
    kept = wiener @ posterior
    variances = kept * noise + powers * (wiener.square() @ posterior - kept.square()).clamp_min(0)

    seen, degrees = (
        each.view(rows, antennas, count, -1).sum((1, 3), keepdim=True)
        for each in (powers * (wiener.square() / strengths @ posterior), kept)
    )
    order = torch.arange(1, count, device=seen.device, dtype=seen.dtype)[:, None]
    guess = torch.cat([old.shares[:, :, :1], old.shares[:, :, :-1] * (order / (order + 1)) ** 3], 2)
    shares = update_variance(seen, degrees, guess, 1.0).clamp_min(1e-9)
    new = old.replace(
        weights=posterior.mean(2, keepdim=True) + 1e-3 / powers.shape[-1],
        shares=old.shares if old.held else shares / shares.sum(2, keepdim=True),
    )
    return estimate * kept.view(estimate.shape), variances.view(estimate.shape).sum(2, keepdim=True), new


class TrackingStep(nn.Module):
    """A GAMP step on the coefficients, with the symbols' error as noise; and MacKay's step on the noise variance."""

    def __init__(self) -> None:
        super().__init__()
        self.damping = Damping(0.8)
        self.onsager = Gain("onsager")
        self.noise_step = Gain("variance")

    def forward(
        self, samples: Tensor, noise: Tensor, old: EPMessages, channel: MovingChannel, strengths: Tensor
    ) -> tuple[EPMessages, Tensor]:
        operator = CoefficientMap(channel, old.symbols, old.taps.shape[-1] // len(channel.basis))
        disturbance = noise + (energy(old.taps) + old.tap_variance) * old.symbol_variance

        def output(prediction: Tensor, variance: Tensor) -> OutputMessage:
            weight = 1 / (disturbance + variance)
            residual = samples - prediction
            ratio = power(residual).mean(-1, keepdim=True) * weight
            return OutputMessage(scale(residual, weight), samples.shape[-1] * weight, ratio)

        new, seen = gamp_step(
            GAMPMessages(old.taps, old.tap_variance, old.score, belief=old.belief),
            operator,
            output,
            partial(shrink, strengths),
            Tuning(score_damping=self.damping, onsager=self.onsager),
            gain=channel(old.gain, old.symbols),
        )
        gain = operator.gains(new.taps)
        messages = old.replace(
            taps=new.taps, tap_variance=new.variance, belief=new.belief, gain=gain, score=new.score
        )
        return messages, update_noise(noise, seen.residuals, LEAST_NOISE, 1.2, self.noise_step())


class MovingLayer(nn.Module):
    """Denoise the symbols, take a step on the channel, and detect with the channel's error as noise."""

    idle_when_cold = (("symbol_damping", "division"),)

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.symbol_damping = Damping(damping)
        self.division = Gain("onsager")
        self.step = TrackingStep()
        self.channel_error = Gain("variance")

    def forward(
        self,
        samples: Tensor,
        noise: Tensor,
        old: EPMessages,
        channel: MovingChannel,
        strengths: Tensor,
        llr: Tensor,
        layout: FrameLayout,
    ) -> tuple[EPMessages, Tensor]:
        new = symbol_step(layout, llr, old, self.division, (self.symbol_damping,) * 2)
        new, noise = self.step(samples, noise, new, channel, strengths)
        x, vx = new.symbols, new.symbol_variance
        strength = power(x).mean(-1, keepdim=True)
        onsager = new.tap_variance * strength * self.step.onsager()
        residual = add_scaled(samples - channel(new.gain, x), new.score, onsager)
        error = new.tap_variance * (strength + vx) * self.channel_error()
        linear, precision = channel.detect(new.gain, residual, x, vx, noise + error)
        return new.replace(linear=linear, precision=precision), noise


def _has_wide_gap(layout: FrameLayout) -> bool:
    """Whether more than a quarter of some block goes by without a pilot."""
    pilots = np.pad(layout.frame.pilots != 0, [(0, 0), (1, 1)], constant_values=True)
    return bool(np.diff(np.flatnonzero(pilots)).max() > layout.length / 4)


class MovingEP(SingleCarrierEqualizer):
    """Each tap is a sum of `shapes` cosines over the block. The block itself says which taps are strong, how fast they
    move, and how strong the noise is; the observation's noise variance is not used.

    Pilots in a run cannot tell the cosines apart. With those, the channel is taken to hold still for half of the
    first pass, until the symbols are known well enough to show its motion.

    Args:
        layout: of single-carrier blocks, each with pilots.
        taps: how many to estimate.
        shapes: about four for each cycle of Doppler spread in a block, and more where the fading is rough.
        layers: in each turbo iteration.
        damping: the weight of the symbols' new message.
        unrolling: which layers have parameters of their own.

    Shapes: samples [frames, blocks, length] or [frames, antennas, blocks, length]. The taps are each block's mean.
    """

    blind = True

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        taps: Taps,
        *,
        shapes: Annotated[Integer, Field(ge=1, le=128)] = 12,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout, normalize=True)
        if 2 * shapes > layout.length:
            raise SettingError(
                "shapes", f"a block of {layout.length} symbols takes {layout.length // 2} at most"
            )
        self.length = taps
        self.starts_still = _has_wide_gap(layout)
        self.strengths = constant(_STRENGTHS)
        self.channel = MovingChannel(shapes, layout.length)
        self.first = TrackingStep()
        self.stack = LayerStack(partial(MovingLayer, damping), layers, unrolling, False)

    def advice(self) -> str:
        return "more receiver.shapes, more link.pilots, or a shorter link.block_length"

    def _level(self, samples: Tensor) -> Tensor:
        """Of each block on its own."""
        return level_of(samples[..., None, :])[..., 0]

    def _fitted(
        self, samples: Tensor, state: BlockState, block: Tensor, variances: Tensor, steps: int
    ) -> tuple[EPMessages, Tensor]:
        """The messages and the noise after so many steps from no estimate, and from the last pass's statistics."""
        count = len(self.channel.basis)
        noise = state.noise.flatten(0, 1)
        one = torch.ones_like(noise)
        if state.messages is None:
            shares = torch.arange(1, count + 1, device=one.device, dtype=one.dtype)[:, None] ** -3
            if self.starts_still:
                shares = torch.cat([shares[:1], _STILL * shares[1:]])
            weights = (1 + self.strengths[:, None] * self.length) ** -1.5
            statistics = Statistics(
                one[:, :1] * (weights / weights.sum()), one[:, :1, None] * shares / shares.sum()
            )
        else:
            statistics = state.messages.map(lambda each: each.flatten(0, 1))
        statistics = statistics.replace(held=self.starts_still)
        taps = samples.new_zeros(*samples.shape[:2], count, self.length)
        messages = first_messages(block, variances, taps, one, statistics).replace(taps=taps.flatten(2))
        for _ in range(steps):
            messages, noise = self.first(samples, noise, messages, self.channel, self.strengths)
        return messages, noise

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        prior, belief = self.grids(feedback)
        samples = self._samples(state)
        messages, noise = self._fitted(samples, state, *soft_blocks(self.layout, belief), _FIRST_STEPS)
        for index in range(self.stack.depth):
            if turn > 0 or index >= self.stack.depth // 2:
                messages = messages.replace(belief=messages.belief.replace(held=False))
            layer = self.stack.layer(turn, index)
            messages, noise = layer(
                samples, noise, messages, self.channel, self.strengths, belief, self.layout
            )
        return self._demapped(
            state, prior, messages, messages.taps[..., : self.length], noise, messages.belief
        )

    def final_taps(self, state: BlockState, codeword: Tensor) -> Tensor:
        block = self._decoded_blocks(codeword)
        messages, _ = self._fitted(
            self._samples(state), state, block, torch.zeros_like(block.real), _FINAL_STEPS
        )
        return self._users_taps(state, messages.taps[..., : self.length])
