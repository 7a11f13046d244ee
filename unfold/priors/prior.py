"""What an equalizer asks of a prior on the taps."""

from torch import Tensor, nn


class Denoiser(nn.Module):
    """A module whose parameters `learn=[prior]` unfreezes."""


class TapPrior(Denoiser):
    """A denoiser of zero-mean taps. A subclass needs only `power_profile` and `forward`.

    A prior that learns from the block at hand also keeps a `belief`, a tensor with a row for each block:
    `start` makes it and `update` renews it.
    """

    def power_profile(self) -> Tensor:
        """E|x|² of each tap, [taps]."""
        raise NotImplementedError

    def forward(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the taps x, given estimate = x + CN(0, variance).

        Shapes: estimate and both results [blocks, taps]; variance [blocks, 1].
        """
        raise NotImplementedError

    def start(self, blocks: int) -> Tensor | None:
        return None

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor | None:
        return belief
