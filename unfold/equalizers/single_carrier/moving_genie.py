"""The bound on a channel that changes within a block."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.channels.paths import Paths
from unfold.core.errors import UnfoldError
from unfold.core.learnables import Gain
from unfold.core.records import Feedback, Observation, Sent, mapped
from unfold.core.tensors import constant, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise, true_taps
from unfold.equalizers.single_carrier.antennas import antenna_rows, to_antennas
from unfold.equalizers.single_carrier.blocks import block_variance, soft_block, spectrum_of
from unfold.equalizers.single_carrier.moving import detected_llrs, first_symbols, next_symbols
from unfold.equalizers.single_carrier.moving_channel import MovingChannel, cosines
from unfold.links.single_carrier import BlockLayout

_DAMPING = 0.7


@dataclass(frozen=True)
class _ToldState(EqualizerState):
    paths: Any


class MovingGenie(Equalizer):
    """Expectation propagation that is told every path at every sample.

    Each layer filters with the part of the channel that `shapes` cosines describe. Before that, it takes out of the
    samples what the rest does to the soft symbols, and counts what the rest does to their errors as noise.
    """

    layout: BlockLayout
    genie = combines = True

    def __init__(self, layout: BlockLayout, paths: Paths, layers: int, shapes: int = 4) -> None:
        super().__init__(layout)
        self.paths, self.layers, self.channel = paths, layers, MovingChannel(shapes, layout.length)
        self.projection, self.damping = (
            constant(cosines(shapes, 2 * shapes) / (2 * shapes)),
            constant(_DAMPING),
        )
        self.division = Gain("onsager")
        self.division.idle = True

    def start(self, observation: Observation, truth: Sent | None) -> _ToldState:
        taps = true_taps(truth)
        if truth is None or truth.paths is None:
            raise UnfoldError("this genie needs the paths that the link's `simulate` puts into its result")
        return _ToldState(observation, taps, truth.paths)

    def forward(self, state: _ToldState, feedback: Feedback, turn: int) -> tuple[Tensor, _ToldState]:
        layout, (prior, belief) = self.layout, self.grids(feedback)
        rows, paths = (
            antenna_rows(state.observation.samples),
            mapped(state.paths, lambda each: each.flatten(0, 1)),
        )
        shape, noise = (len(prior), -1, layout.length), block_noise(state.observation).view(len(prior), -1, 1)
        taps = self.paths.taps_at(paths, self.paths.middles(self.projection.shape[1], layout.length, noise))
        gains = torch.fft.fft(self.projection.to(taps.dtype) @ taps, layout.length).unflatten(0, shape[:2])

        def rest(block: Tensor) -> Tensor:
            whole = self.paths(to_antennas(block, rows), paths).view(shape)
            return whole - self.channel(gains, spectrum_of(block)[:, None])

        pilots = layout.pilot_symbols() if layout.pilots else layout.fill(rows.new_ones(layout.symbols))
        drift = power(rest(pilots.expand(len(prior), -1))).mean(-1, keepdim=True) / power(pilots).mean()
        seen = first_symbols(layout, belief)
        for _ in range(self.layers):
            block, variances = soft_block(
                layout, belief, layout.data_part(seen.linear[:, 0]), seen.precision[:, 0]
            )
            seen = next_symbols(layout, belief, seen, self.division, self.damping)
            residual = rows.view(shape) - rest(block) - self.channel(gains, seen.symbols)
            trust = 1 / (noise + drift * block_variance(layout, variances)[:, None])
            linear, precision = self.channel.detect(gains, residual, seen.symbols, seen.variance, trust)
            seen = seen.replace(linear=linear, precision=precision)
        return detected_llrs(layout, seen, prior), state
