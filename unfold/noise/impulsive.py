"""Blanking impulsive noise: a sample that stands far above a robust level becomes zero."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.records import Observation
from unfold.core.tensors import constant, power
from unfold.frames.blocks import BlockFormat
from unfold.kernels.dispatch import fused

_FALSE_ALARM = 1e-9  # the chance that a Gaussian sample counts as an impulse
_ROUNDS = 4


def crest_factors(frame: BlockFormat) -> NDArray:
    """Each block's largest expected power over its mean, [blocks, 1]. Silence and boosted pilots raise it."""
    energies = frame.energies + 1e-12 * frame.energies.max()
    return energies.max(1, keepdims=True) / energies.mean(1, keepdims=True)


def robust_level(powers: Tensor, threshold: Tensor | float) -> Tensor:
    """The mean along the last dimension, in which `powers` over a third of `threshold` times that mean count as zero.

    It comes down from the plain mean, so that fades and gaps do not lower it as they would a median.
    """
    level = powers.mean(-1, keepdim=True)
    for _ in range(_ROUNDS):
        level = (powers * (powers < level * (threshold / 3))).mean(-1, keepdim=True)
    return level


@fused(planes=1)
def blanked_blocks(samples: Tensor, threshold: Tensor, at_pilots: Tensor) -> tuple[Tensor, Tensor]:
    """The `samples` [rows, blocks, N] without impulses, and the mean power that the blanks take from the signal.

    A block with one impulse is likely to hold weaker ones, so its threshold is halved. Data that are all alike may
    fall into a null of the channel, so the level is at least that `at_pilots`, by a mean of fourth roots.
    """
    powers = power(samples.detach()) + 1e-30
    of_pilots = (powers.sqrt().sqrt() * at_pilots).sum(-1, keepdim=True).square().square()
    level = robust_level(powers, threshold)
    limit = threshold * torch.maximum(level, of_pilots)
    struck = (powers > limit).sum(-1, keepdim=True).clamp_max(1)
    blank = (powers > limit / (1 + struck)).to(powers.dtype)
    return samples * (1 - blank), torch.where(struck > 0, level * blank.mean(-1, keepdim=True), 0.0)


class Blanker(nn.Module):
    """Blanks each single-carrier block at each antenna by its own level, with the threshold of cell-averaging CFAR."""

    def __init__(self, frame: BlockFormat) -> None:
        super().__init__()
        others = max(frame.length - 1, 1)
        self.threshold = constant(
            others * math.expm1(-math.log(_FALSE_ALARM) / others) * crest_factors(frame)
        )
        is_pilot = frame.pilots != 0
        self.at_pilots = constant(is_pilot / np.maximum(is_pilot.sum(1, keepdims=True), 1))

    def forward(self, observation: Observation) -> Observation:
        """The signal that is lost with the impulses is added to the noise variance."""
        given = observation.samples
        samples, lost = blanked_blocks(given.flatten(0, -3), self.threshold, self.at_pilots)
        noise = observation.noise_variance + lost.view(given.shape[0], -1).mean(1)
        return observation.replace(samples=samples.view(given.shape), noise_variance=noise)
