"""Exactly sparse Rayleigh channels."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.core.checks import Fraction, Positive, Taps, checked
from unfold.core.tensors import constant


class SparseChannel(Channel):
    """Independent Bernoulli-Gaussian taps, with a mean energy of one.

    Args:
        taps: the length of a response, in samples.
        sparsity: the probability that a tap is active. The others are exactly zero.
        half_power_delay: an active tap's variance halves every so many taps.

    Examples:
        >>> import torch
        >>> taps = SparseChannel(64, sparsity=0.25).sample(1000, torch.Generator().manual_seed(0))
        >>> taps.shape, round((taps != 0).float().mean().item(), 2)
        (torch.Size([1000, 64]), 0.25)
    """

    @checked
    def __init__(
        self, taps: Taps = 256, *, sparsity: Fraction = 0.25, half_power_delay: Positive = 64.0
    ) -> None:
        super().__init__(taps)
        self.sparsity, self.half_power_delay = sparsity, half_power_delay
        profile = 2 ** (-torch.arange(taps, dtype=torch.float64) / half_power_delay)
        self.variances = constant(profile / (sparsity * profile.sum()))

    def describe(self) -> dict[str, Any]:
        return {
            "model": "sparse",
            "taps": self.taps,
            "sparsity": self.sparsity,
            "half_power_delay": self.half_power_delay,
        }

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        draws = self.draws(generator)
        active = draws.uniform(count, self.taps) < self.sparsity
        return draws.complex_normal(count, self.taps) * (active * self.variances.sqrt())
