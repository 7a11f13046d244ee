"""Fitting mixtures and Markov chains to example responses."""

import torch
from torch import Tensor

_FLOOR = 1e-12  # of a variance, beside a response's unit energy


def _big_probability(powers: Tensor, weights: Tensor, variances: Tensor) -> Tensor:
    offset = (weights[1] / weights[0] * variances[0] / variances[1]).log()
    return torch.addcmul(offset, powers, 1 / variances[0] - 1 / variances[1]).sigmoid_()


def fit_mixture(powers: Tensor, iterations: int = 200) -> tuple[Tensor, Tensor]:
    """EM for a small and a big zero-mean Gaussian in each column of |x|² [examples, taps].

    Gives weights and variances, [2, taps]. Each weight also counts half an example,
    so that few examples cannot make a weight zero.
    """
    count = len(powers)
    total = powers.sum(0)
    mean = (total / count).clamp_min(_FLOOR)
    weights = torch.full((2, len(mean)), 0.5, dtype=powers.dtype)
    variances = torch.stack([0.2 * mean, 1.8 * mean])
    for _ in range(iterations):
        big = _big_probability(powers, weights, variances)
        counts = torch.stack([count - big.sum(0), big.sum(0)]).clamp_min(1e-6)
        big_total = big.mul_(powers).sum(0)
        variances = (torch.stack([total - big_total, big_total]) / counts).clamp_min(_FLOOR)
        variances = torch.maximum(variances, 1e-6 * mean)
        weights = (counts + 0.5) / (count + 1)
    return weights, variances


def fit_switching(powers: Tensor, weights: Tensor, variances: Tensor) -> Tensor:
    """The probabilities of rising and of falling between neighbouring taps, [2, taps − 1].

    Pairs of most probable states are counted. Each table of counts is then scaled, keeping its odds ratio,
    until its margins are the mixture's weights, as those of a Markov chain must be.
    """
    big = _big_probability(powers, weights, variances) > 0.5
    states = torch.stack([~big, big])
    joint = (states[:, None, :, :-1] & states[None, :, :, 1:]).sum(2).to(weights.dtype) + 0.5
    for _ in range(500):
        joint *= weights[None, :, 1:] / joint.sum(0, keepdim=True)
        joint *= weights[:, None, :-1] / joint.sum(1, keepdim=True)
    return torch.stack([joint[0, 1], joint[1, 0]]) / weights[:, :-1]
