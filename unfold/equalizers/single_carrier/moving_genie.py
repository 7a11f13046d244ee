"""The bound on a channel that changes within a block."""

import torch
from torch import Tensor

from unfold.channels.paths import Paths
from unfold.core.errors import UnfoldError
from unfold.core.learnables import Gain
from unfold.core.records import Feedback, Observation, Sent, mapped
from unfold.core.tensors import constant, power
from unfold.equalizers.single_carrier.blocks import (
    BlockState,
    SingleCarrierEqualizer,
    soft_blocks,
    spectrum_of,
)
from unfold.equalizers.single_carrier.ep import first_messages, symbol_step
from unfold.equalizers.single_carrier.moving_channel import MovingChannel, cosines
from unfold.frames.layout import FrameLayout

_DAMPING = 0.7


class MovingGenie(SingleCarrierEqualizer):
    """Expectation propagation that is told every path at every sample.

    Each layer filters with the part of the channel that `shapes` cosines describe. Before that, it takes out of the
    samples what the rest does to the soft symbols, and counts what the rest does to their errors as noise.
    """

    genie = True

    def __init__(self, layout: FrameLayout, paths: Paths, layers: int, shapes: int = 4) -> None:
        super().__init__(layout, normalize=False)
        self.paths = paths
        self.layers = layers
        self.channel = MovingChannel(shapes, layout.length)
        self.projection = constant(cosines(shapes, 2 * shapes) / (2 * shapes))
        self.damping = constant(_DAMPING)
        self.division = Gain("onsager")
        self.division.idle = True
        pilots = layout.pilot_symbols().reshape(-1, layout.length)[0]
        self.probe = constant(
            pilots if pilots.any() else torch.ones_like(pilots)
        )  # measures the rest's power

    def start(self, observation: Observation, truth: Sent | None) -> BlockState:
        state = super().start(observation, truth)
        if truth is None or truth.paths is None:
            raise UnfoldError("this genie needs the paths that the link's `simulate` puts into its result")
        return state.replace(messages=truth.paths)

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        layout = self.layout
        prior, belief = self.grids(feedback)
        samples = self._samples(state)
        noise = self._least_noise(state)
        paths = mapped(state.messages, lambda each: each.flatten(0, 1))
        moments = self.paths.middles(self.projection.shape[1], layout.length, noise)
        taps = self.projection.to(samples.dtype) @ self.paths.taps_at(paths, moments)
        taps = taps.unflatten(0, samples.shape[:2])
        messages = first_messages(*soft_blocks(layout, belief), taps, torch.zeros_like(noise))

        def rest(block: Tensor) -> Tensor:
            whole = self.paths(block.expand(samples.shape).flatten(0, 1), paths).view(samples.shape)
            return whole - self.channel(messages.gain, spectrum_of(block))

        probe = torch.view_as_complex(self.probe)[None, None]
        drift = power(rest(probe)).mean(-1, keepdim=True) / power(probe).mean()
        for _ in range(self.layers):
            block, variances = soft_blocks(layout, belief, messages)
            messages = symbol_step(layout, belief, messages, self.division, (self.damping, self.damping))
            x, vx = messages.symbols, messages.symbol_variance
            residual = samples - rest(block) - self.channel(messages.gain, x)
            disturbance = noise + drift * variances.mean(-1, keepdim=True)
            linear, precision = self.channel.detect(messages.gain, residual, x, vx, disturbance)
            messages = messages.replace(linear=linear, precision=precision)
        return self._demapped(state, prior, messages, self._tap_rows(state), noise)
