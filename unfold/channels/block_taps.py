"""A profile of the standards, as the taps that single-carrier blocks see."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.channels.grid_channel import TDLChannel
from unfold.core.tensors import constant
from unfold.modulation.pulses import raised_cosine


class PulsedProfile(Channel):
    """The paths of a `profile` through a raised cosine, sampled once a symbol, and scaled to unit mean energy.

    Args:
        profile: draws the paths' gains at each antenna and block.
        delays: of its paths, in symbols after the first tap.
        taps: the length of a response.
        roll_off: of the pulse.
    """

    def __init__(self, profile: TDLChannel, delays: NDArray, taps: int, roll_off: float) -> None:
        super().__init__(taps)
        self.profile = profile
        pulses = raised_cosine(torch.from_numpy(np.arange(taps) - delays[:, None]), roll_off)
        energy = (profile.amplitudes[:, None] * pulses).square().sum()
        self.pulses = constant(pulses / energy.sqrt())

    def sample_frames(self, frames: int, generator: torch.Generator | None = None) -> Tensor:
        """The taps of so many `frames`, [frames, antennas, blocks, taps]."""
        gains = self.profile.path_gains(frames, generator).mT
        return gains @ self.pulses.to(gains.dtype)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.sample_frames(count, generator)[:, 0, 0]

    def describe(self) -> dict[str, object]:
        powers = (self.profile.amplitudes[:, None] * self.pulses).square().sum(0)
        return super().describe() | {"powers": [round(each, 4) for each in powers.tolist()]}
