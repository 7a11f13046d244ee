"""Clustered taps: a Markov chain on which taps are big."""

import torch
from torch import Tensor, nn

from unfold.core.errors import UnfoldError
from unfold.core.tensors import power
from unfold.kernels.dispatch import twin
from unfold.priors.mixture import GaussianMixturePrior, frozen, log_likelihoods

_SURE = 1e-6  # no switching probability is closer than this to 0 or 1


def _running_products(matrices: Tensor) -> Tensor:
    """M₀, M₀M₁, ... up to scale, for [2, 2, blocks, steps], in log₂(steps) rounds."""
    span = 1
    while span < matrices.shape[-1]:
        product = (matrices[:, :, None, :, :-span] * matrices[None, :, :, :, span:]).sum(1)
        matrices = torch.cat([matrices[..., :span], product / product.sum((0, 1))], -1)
        span *= 2
    return matrices


@twin("priors", "priors")
def chain_odds(evidence: Tensor, start: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    """The odds that each tap is big, given the likelihood ratios [blocks, taps] of all the others.

    `start` is the first tap's prior odds. `rise` and `fall` [taps − 1] are the switching probabilities.
    """
    moves = torch.stack([torch.stack([1 - rise, rise]), torch.stack([fall, 1 - fall])])[:, :, None]
    seen = torch.stack([torch.ones_like(evidence), evidence]) / (1 + evidence)
    ahead = _running_products(seen[:, None, :, :-1] * moves)
    ahead = ahead[0] + start * ahead[1]
    behind = _running_products((seen[:, None, :, 1:] * moves.transpose(0, 1)).flip(-1)).sum(0).flip(-1)
    forward = torch.cat([start.expand(len(evidence), 1), ahead[1] / ahead[0]], 1)
    return forward * nn.functional.pad(behind[1] / behind[0], (0, 1), value=1.0)


class MarkovPrior(GaussianMixturePrior):
    """A two-state mixture (small, big) whose states form a Markov chain along the lag.

    The belief [blocks, 2, taps] is each tap's probability of either state, as the chain and the other taps see it.

    Args:
        weights: each tap's probability of being small and of being big, [2, taps].
        variances: its variance in each state, [2, taps].
        switching: [2, taps − 1]. `switching[0, j]` is the probability that a big tap follows a small tap j, and
            `switching[1, j]` that a small one follows a big one.
    """

    def __init__(self, weights: Tensor, variances: Tensor, switching: Tensor) -> None:
        super().__init__(weights, variances)
        if len(weights) != 2 or switching.shape != (2, weights.shape[1] - 1):
            raise UnfoldError(f"expected two states and switching [2, taps − 1], got {list(switching.shape)}")
        self.switching_logits = frozen(switching.logit(_SURE))

    def mixture(self, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        log_weights, variances = super().mixture(None)
        return log_weights if belief is None else belief.log(), variances

    def start(self, blocks: int) -> Tensor:
        return self.logits.softmax(0).expand(blocks, -1, -1)

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor:
        small, big = log_likelihoods(power(estimate), variance, self.log_variances.exp()).unbind(1)
        rise, fall = self.switching_logits.sigmoid().clamp(_SURE, 1 - _SURE)
        start = (self.logits[1, 0] - self.logits[0, 0]).clamp(-20, 20).exp()
        odds = chain_odds((big - small).clamp(-30, 30).exp(), start, rise, fall)
        return torch.stack([torch.ones_like(odds), odds], 1) / (1 + odds[:, None])
