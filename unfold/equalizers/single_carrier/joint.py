"""The frame of the equalizers that estimate taps and symbols together, by a stack of layers and a prior on the taps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from unfold.amp.mackay import update_noise
from unfold.core.records import Feedback, Record
from unfold.core.stack import LayerStack, Unrolling
from unfold.equalizers.equalizer import has_diverged
from unfold.equalizers.known_symbols import KnownSymbols, misfit, refit
from unfold.equalizers.samples import UnknownNoise
from unfold.equalizers.single_carrier.blocks import (
    Blocks,
    BlockState,
    SingleCarrierEqualizer,
    pooled,
    spectrum_of,
)
from unfold.frames.layout import FrameLayout
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior

_FINAL_ROUNDS = 3
_FINAL_LAYERS = 2


@dataclass(frozen=True)
class BlockMessages(Record):
    """The variables that every such layer has."""

    taps: Tensor  # ĥ, [rows, antennas, L]
    tap_variance: Tensor  # Σνʰ, which is the variance of each H, [rows, antennas, 1]
    linear: Tensor  # q̂/ν^q, [rows, 1, M]
    precision: Tensor  # 1/ν^q, [rows, 1, 1]
    belief: Any  # the prior's
    residual_ratio: Any = field(default=None, kw_only=True)  # for MacKay's update, [rows, antennas, 1]


def denoise_taps(
    prior: TapPrior, sharing: int, estimate: Tensor, variance: Tensor, belief: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The taps, the sum of their variances, and the prior's next belief.

    The estimates of rows that are `sharing` a channel are multiplied first. Antennas share a mixture's states.
    """
    if sharing > 1:
        precision = pooled(1 / variance, sharing)
        estimate = pooled(estimate / variance, sharing) / precision
        variance = 1 / precision
    shape = estimate.shape
    seen = estimate.flatten(0, 1), variance.flatten(0, 1), None if belief is None else belief.flatten(0, 1)
    if shape[1] > 1 and isinstance(prior, GaussianMixturePrior):
        taps, variances = prior.shared(*seen, shape[1])
    else:
        taps, variances = prior(*seen)
    belief = prior.update(*seen)
    return (
        taps.reshape(shape),
        variances.reshape(shape).sum(-1, keepdim=True),
        None if belief is None else belief.unflatten(0, (-1, shape[1])),
    )


class BlockEqualizer(SingleCarrierEqualizer):
    """Runs a stack of layers. Without a prior it is a genie that is told the taps.

    With `measure_noise`, MacKay's update follows each layer, so that what the model leaves out counts as noise.
    """

    reports_noise = True

    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior | None,
        make_layer: Callable[[], nn.Module],
        layers: int,
        warm_start: bool,
        unrolling: Unrolling,
        measure_noise: bool = False,
        primed: bool = False,
        normalize: bool = False,
    ) -> None:
        super().__init__(layout, normalize)
        self.prior = prior
        self.genie = prior is None
        self.warm_start = warm_start
        self.stack = LayerStack(make_layer, layers, unrolling, warm_start, primed)
        self.measure_noise = measure_noise

    def cold_start(self, given: Blocks, common: BlockMessages) -> BlockMessages:
        """The messages before the first layer: the `common` ones, and the layer's own for the `given` blocks."""
        raise NotImplementedError

    def _uninformed(self, given: Blocks, state: BlockState) -> BlockMessages:
        zero = torch.zeros_like(given.noise)
        linear = torch.zeros_like(given.spectrum[:, :1])
        if self.prior is None:
            return BlockMessages(self._tap_rows(state), zero, linear, zero[:, :1], None)
        profile = self.prior.power_profile()
        taps = given.spectrum.new_zeros(*zero.shape[:2], len(profile))
        belief = self.prior.start(zero.shape[0] * zero.shape[1])
        belief = None if belief is None else belief.unflatten(0, (-1, zero.shape[1]))
        return BlockMessages(taps, zero + profile.sum(), linear, zero[:, :1], belief)

    def _diverged(self, given: Blocks, taps: Tensor) -> Tensor:
        """The rows in which any antenna's estimate has. At unit power, a block that is nearly silent proves nothing."""
        taps = taps.flatten(0, 1)
        diverged = has_diverged(taps, given.spectrum.flatten(0, 1))
        if self.normalize:
            diverged = diverged & has_diverged(taps, torch.ones_like(taps))
        return diverged.view(-1, given.spectrum.shape[1]).any(1)

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        prior, belief = self.grids(feedback)
        measure = self.measure_noise or isinstance(state.observation, UnknownNoise)
        given = self._blocks(state, belief).replace(measure_noise=measure)
        least = self._least_noise(state)
        cold = self.cold_start(given, self._uninformed(given, state))
        messages = cold if state.messages is None else state.messages.map(lambda each: each.flatten(0, 1))
        for index in range(self.stack.depth):
            messages = self.stack.layer(turn, index)(given, messages, self.prior, self.layout)
            if measure:
                given = given.replace(noise=update_noise(given.noise, messages.residual_ratio, least, 1.0))
        messages = messages.replace(residual_ratio=None)
        if not self.genie:  # a block that diverged says nothing in this pass, and starts afresh in the next
            messages = messages.unless(self._diverged(given, messages.taps), cold)
        kept = messages if self.warm_start else None
        return self._demapped(state, prior, messages, messages.taps, given.noise, kept)

    def final_taps(self, state: BlockState, codeword: Tensor) -> Tensor | None:
        if self.prior is None:
            return None
        y = spectrum_of(self._samples(state))
        x = spectrum_of(self._decoded_blocks(codeword)).expand(y.shape)
        given = KnownSymbols(y, self._least_noise(state), x).map(lambda each: each.flatten(0, 1))
        least = given.noise
        taps = self._tap_rows(state).flatten(0, 1)
        belief = self.prior.start(len(taps))
        for _ in range(_FINAL_ROUNDS):
            unexplained = misfit(given, taps)
            given = given.replace(noise=torch.maximum(least, 0.8 * unexplained))
            last = refit(given, taps, self.prior, belief, _FINAL_LAYERS, unexplained=unexplained)
            taps = last.taps
            belief = self.prior.update(last.estimate, last.estimate_variance, belief)
        return self._users_taps(state, taps.unflatten(0, (-1, y.shape[1])))
