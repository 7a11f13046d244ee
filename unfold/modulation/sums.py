"""Sums over the points of a square constellation, for y = s·z + noise.

Shapes: samples and gains [rows, N]; variances [rows, 1] or [rows, N]; LLRs [rows, bits per symbol, N].
`levels` are one axis's amplitudes in the order of their labels. One bit per symbol means no quadrature axis.
The steps for `demap` and `gain_score` also take the points [labels, 2] of any constellation in their place.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfold.core.tensors import in_pieces
from unfold.kernels.compiling import compilable
from unfold.kernels.dispatch import twin

CERTAIN = 1e30  # the LLR of a known bit


def _bits(*arguments: Tensor) -> int:
    return arguments[-2].shape[1]


def label_priors(llr: Tensor) -> Tensor:
    """Log-probabilities [rows, levels, N] of one axis's levels, up to a constant.

    A bit costs |L| where it disagrees with its LLR and nothing where it agrees, so a known bit is exact.
    """
    prior = llr.new_zeros(len(llr), 1, llr.shape[-1])
    for bit in llr.unbind(1):
        zero = bit.clamp_max(0)
        prior = (prior[:, :, None] + torch.stack([zero, zero - bit], 1)[:, None]).flatten(1, 2)
    return prior


def _axes(llr: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The levels and log priors of both axes, shaped to broadcast to [rows, in-phase, quadrature, N]."""
    if levels.ndim == 2:  # one axis holds all points
        real, imaginary = levels[:, None, None].unbind(-1)
        return real, imaginary, label_priors(llr)[:, :, None], label_priors(llr[:, :0])[:, None]
    split = (llr.shape[1] + 1) // 2
    quadrature = levels if llr.shape[1] > 1 else levels.new_zeros(1)
    return (
        levels[:, None, None],
        quadrature[:, None],
        label_priors(llr[:, :split])[:, :, None],
        label_priors(llr[:, split:])[:, None],
    )


def _log_posterior(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Each point's log posterior, |y − s·ẑ|², 1/d with d = |s|²·var z + noise, and its two coordinates."""
    a, b, prior_a, prior_b = _axes(llr, levels)
    y, z = samples[:, None, None].unbind(-1), gain[:, None, None].unbind(-1)
    real = (y[0] - a * z[0]) + b * z[1]
    imaginary = (y[1] - a * z[1]) - b * z[0]
    distance = torch.addcmul(real * real, imaginary, imaginary)
    spread = (a * a + b * b) * gain_variance[:, None, None] + noise[:, None, None]
    inverse = 1 / spread
    return (
        torch.addcmul((prior_a - spread.log()) + prior_b, distance, inverse, value=-1),
        distance,
        inverse,
        a,
        b,
    )


def label_llrs(log_posterior: Tensor) -> list[Tensor]:
    """Bit LLRs from the log posterior [rows, levels, N] of one axis."""
    bits = log_posterior.shape[1].bit_length() - 1
    halves = [log_posterior.unflatten(1, (1 << bit, 2, -1)).logsumexp((1, 3)) for bit in range(bits)]
    return [half[:, 0] - half[:, 1] for half in halves]


@compilable
def demap_step(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor]:
    """`demap` with complex values as real pairs."""
    metric = _log_posterior(samples, gain, gain_variance, noise, llr, levels)[0]
    return (torch.stack(label_llrs(metric.logsumexp(2)) + label_llrs(metric.logsumexp(1)), 1) - llr,)


@compilable
def gain_score_step(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """`gain_score` with complex values as real pairs."""
    metric, distance, inverse, a, b = _log_posterior(samples, gain, gain_variance, noise, llr, levels)
    weight = metric.flatten(1, 2).softmax(1)
    energy = (a * a + b * b) * inverse
    factors = torch.cat([a * inverse, b * inverse, energy], -1).flatten(1, 2).mT
    mean_a, mean_b, mean_energy = (factors @ weight).unbind(1)
    mean_square = ((energy * inverse).flatten(1, 2).mT @ (weight * distance.flatten(1, 2)))[:, 0]
    y, z = samples.unbind(-1), gain.unbind(-1)
    real = y[0] * mean_a + y[1] * mean_b - z[0] * mean_energy
    imaginary = y[1] * mean_a - y[0] * mean_b - z[1] * mean_energy
    return torch.stack([real, imaginary], -1), mean_energy - (
        mean_square - real * real - imaginary * imaginary
    )


def over_points(
    step: Callable[..., tuple[Tensor, ...]], samples: Tensor, gain: Tensor, *rest: Tensor
) -> tuple[Tensor, ...]:
    *tensors, llr, levels = rest
    pairs = [torch.view_as_real(values.resolve_conj()) for values in (samples, gain)]
    size = llr.shape[-1] << llr.shape[1]
    return in_pieces(partial(step, levels=levels), size, *pairs, *tensors, llr)


@twin("constellation", "constellation", gradients=True, variant=_bits)
def demap(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> Tensor:
    """Extrinsic LLRs for z ~ CN(gain, gain_variance) and prior LLRs `llr`. Those of known bits mean nothing."""
    return over_points(demap_step, samples, gain, gain_variance, noise, llr, levels)[0]


@twin("constellation", "constellation", gradients=True, variant=_bits)
def gain_score(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """GAMP's output step: what each sample says about its gain z ~ CN(gain, gain_variance).

    With d = |s|²·gain_variance + noise and e = s*(y − s·gain)/d, it gives û = E[e] and
    μᵘ = E[|s|²/d − |e|²] + |û|² under the symbol's posterior. Both variances are [rows, 1].
    """
    score, precision = over_points(gain_score_step, samples, gain, gain_variance, noise, llr, levels)
    return torch.view_as_complex(score), precision


@compilable
def symbol_posterior_step(
    linear: Tensor, precision: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """`symbol_posterior` with complex values as real pairs."""
    a, b, prior_a, prior_b = _axes(llr, levels)
    means, variances = [], []
    for own, prior, part in ((a[:, 0], prior_a[:, :, 0], linear[..., 0]), (b, prior_b[:, 0], linear[..., 1])):
        weight = (prior + own * (2 * part[:, None] - own * precision[:, None])).softmax(1)
        means.append((weight * own).sum(1))
        variances.append((weight * (own - means[-1][:, None]).square()).sum(1))
    return torch.stack(means, -1), variances[0] + variances[1]


@twin("constellation", "constellation", gradients=True, variant=_bits)
def symbol_posterior(linear: Tensor, precision: Tensor, llr: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of symbols seen as q = s + CN(0, 1/precision), where linear = precision·q.

    In this form a precision [rows, 1] of zero is harmless, and gives the prior's moments.
    """
    pairs, size = torch.view_as_real(linear), llr.shape[-1] * len(levels)
    mean, variance = in_pieces(partial(symbol_posterior_step, levels=levels), size, pairs, precision, llr)
    return torch.view_as_complex(mean), variance
