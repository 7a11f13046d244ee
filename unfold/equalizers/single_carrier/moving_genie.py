"""The bound on a channel that changes within a block."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.paths import Paths
from unfold.core.errors import UnfoldError
from unfold.core.records import Observation, Sent
from unfold.equalizers.equalizer import true_taps
from unfold.equalizers.single_carrier.blocks import (
    BlockMessages,
    Blocks,
    BlockState,
    block_variance,
    soft_block,
    spectrum_of,
)
from unfold.equalizers.single_carrier.ep import EPEqualizer
from unfold.links.single_carrier import BlockLayout


@dataclass(frozen=True)
class _ToldState(BlockState):
    paths: Tensor
    drift: Tensor


class MovingGenie(EPEqualizer):
    """Expectation propagation that is told every path at every sample.

    Each layer filters with the mean taps. Before that, it takes out of the samples what the channel's change
    does to the soft symbols, and counts what it does to their errors as noise.
    """

    def __init__(self, layout: BlockLayout, paths: Paths, layers: int) -> None:
        super().__init__(layout, None, layers=layers)
        self.paths = paths

    def start(self, observation: Observation, truth: Sent | None) -> _ToldState:
        taps = true_taps(truth)
        if truth is None or truth.paths is None or truth.drift is None:
            raise UnfoldError("this genie needs the paths that the link's `simulate` puts into its result")
        return _ToldState(observation, taps, None, truth.paths, truth.drift)

    def layer_input(self, given: Blocks, messages: BlockMessages, state: BlockState) -> Blocks:
        assert isinstance(state, _ToldState)
        block, variances = soft_block(self.layout, given.llr, messages.linear, messages.precision)
        steady = spectrum_of(block) * torch.fft.fft(messages.taps, self.layout.length)
        change = spectrum_of(self.paths(block, state.paths.flatten(0, 1))) - steady
        noise = torch.addcmul(given.noise, state.drift.reshape(-1, 1), block_variance(self.layout, variances))
        return Blocks(given.spectrum - change, noise, given.llr)
