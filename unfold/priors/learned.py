"""A mixture that EM learns from the block at hand."""

import torch
from torch import Tensor

from unfold.core.checks import Count, Taps, checked
from unfold.core.tensors import power
from unfold.priors.mixture import GaussianMixturePrior, log_likelihoods


class EMPrior(GaussianMixturePrior):
    """Identically distributed taps, whose weights and variances take one EM step at each update.

    At the start each component is a quarter as likely as the one before, and twenty times as strong. Only
    the shape is learned, and the mean energy stays one: a free scale drifts along the ambiguity between taps
    and symbols. The belief is [blocks, 2, components]: weights, then variances.

    Args:
        taps: the length of a response.
        components: the zero-mean Gaussians of the mixture.
    """

    @checked
    def __init__(self, taps: Taps, components: Count = 2) -> None:
        order = torch.arange(components)[:, None]
        weights = 0.25**order / (0.25**order).sum()
        variances = 20.0**order
        super().__init__(weights, variances / (taps * (weights * variances).sum()), taps)

    def start(self, blocks: int) -> Tensor:
        return torch.stack([self.logits.softmax(0), self.log_variances.exp()])[..., 0].expand(blocks, -1, -1)

    def mixture(self, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        return (
            super().mixture(None) if belief is None else (belief[:, 0, :, None].log(), belief[:, 1, :, None])
        )

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor:
        powers = power(estimate)
        log_weights, variances = self.mixture(belief)
        share = (log_weights + log_likelihoods(powers, variance, variances)).softmax(1) + 1e-6
        shrink = variances / (variances + variance[:, None])
        moment = shrink * (shrink * powers[:, None] + variance[:, None])
        weights = share.mean(2)
        variances = ((share * moment).sum(2) / share.sum(2)).clamp_min(1e-12)
        energy = self.taps * (weights * variances).sum(1, keepdim=True)
        return torch.stack([weights, variances / energy], 1)
