"""Telling the streams apart on each resource element, for y = H·x + noise.

Shapes, with N elements: samples [frames, antennas, N]; channel [frames, antennas, streams, N]; soft symbols
[frames, streams, N]. The noise variance is scales [frames, antennas] over `weight` [frames, N].
"""

import itertools
from functools import partial

import torch
from torch import Tensor

from unfold.core.tensors import in_pieces, power
from unfold.kernels.dispatch import fused, twin
from unfold.modulation.sums import label_llrs, label_priors

Gram = dict[tuple[int, int], Tensor]  # the entries on and above the diagonal


def _normal_equations(
    samples: Tensor, channel: Tensor, trust: Tensor, weight: Tensor
) -> tuple[Gram, list[Tensor]]:
    """Hᴴ·W·H and Hᴴ·W·y, with W = trust·weight."""
    columns = channel.unbind(2)
    weighted = [column.conj() * trust[..., None] for column in columns]
    gram = {
        (i, j): (weighted[i] * columns[j]).sum(1) * weight
        for i, j in itertools.combinations_with_replacement(range(len(columns)), 2)
    }
    return gram, [(each * samples).sum(1) * weight for each in weighted]


def _entry(gram: Gram, i: int, j: int) -> Tensor:
    return gram[i, j] if i <= j else gram[j, i].conj()


@twin("grid")
@fused()
def soft_cancellation(
    samples: Tensor, channel: Tensor, trust: Tensor, weight: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """What the samples say of each stream, with the others as Gaussians of this `mean` and `variance`.

    It equals cancelling them and filtering by LMMSE. The result is the log-likelihood 2·Re(x*·linear) −
    precision·|x|². The others are integrated out one at a time, which needs no matrix inverse.
    """
    whole, matched = _normal_equations(samples, channel, trust, weight)
    streams, linear, precision = range(len(matched)), [], []
    for own in streams:
        gram, right, left = whole, dict(enumerate(matched)), list(streams)
        for other in (each for each in streams if each != own):
            left.remove(other)
            share = 1 / (1 + variance[:, other] * gram[other, other].real.clamp_min(0))
            likely, pivot = (
                (mean[:, other] + variance[:, other] * right[other]) * share,
                variance[:, other] * share,
            )
            right = {i: right[i] - _entry(gram, i, other) * likely for i in left}
            gram = {
                (i, j): gram[i, j] - _entry(gram, i, other) * _entry(gram, other, j) * pivot
                for i, j in itertools.combinations_with_replacement(left, 2)
            }
        linear.append(right[own])
        precision.append(gram[own, own].real.clamp_min(0))
    return torch.stack(linear, 1), torch.stack(precision, 1)


def _all_labels(gram: Tensor, matched: Tensor, candidates: Tensor, prior: Tensor) -> tuple[Tensor]:
    """For elements as rows: the Gram matrix [rows, S, S], Hᴴy [rows, S], candidates [rows, S, P], LLRs [rows, S, m]."""
    streams = matched.shape[1]
    priors = label_priors(prior.flatten(0, 1)[..., None]).view(candidates.shape)
    own = priors + 2 * (candidates.conj() * matched[..., None]).real
    own = own - gram.diagonal(0, 1, 2).real[..., None] * power(candidates)

    def along(values: Tensor, stream: int) -> Tensor:
        return values.view(len(values), *(-1 if each == stream else 1 for each in range(streams)))

    metric = along(own[:, 0], 0)
    for j in range(1, streams):
        metric = metric + along(own[:, j], j)
        for i in range(j):
            left, right = (
                along(2 * candidates[:, i] * gram[:, i, j, None].conj(), i),
                along(candidates[:, j], j),
            )
            metric = metric - left.real * right.real - left.imag * right.imag
    others = [tuple(1 + each for each in range(streams) if each != stream) for stream in range(streams)]
    marginals = torch.stack([metric.logsumexp(axes) if axes else metric for axes in others], 1)
    return (torch.cat(label_llrs(marginals.flatten(0, 1)[..., None]), 1).view(prior.shape) - prior,)


def exact_llrs(
    samples: Tensor,
    channel: Tensor,
    trust: Tensor,
    weight: Tensor,
    prior: Tensor,
    points: Tensor,
    data: Tensor,
    known: Tensor,
) -> Tensor:
    """Extrinsic LLRs [frames, streams, bits, N] by summing over every combination of the streams' `points`.

    Where `data` [streams, N] is false, a stream sends its `known` symbol.
    """
    whole, matched = _normal_equations(samples, channel, trust, weight)
    streams = range(len(matched))
    gram = torch.stack([torch.stack([_entry(whole, i, j) for j in streams], -1) for i in streams], -2)
    candidates = torch.where(data.T[..., None], points, known.T[..., None])
    sums = partial(in_pieces, _all_labels, 2 * len(points) ** len(matched))
    frames = zip(gram, torch.stack(matched, -1), prior.permute(0, 3, 1, 2), strict=True)
    return torch.stack([sums(own, right, candidates, llr)[0] for own, right, llr in frames]).permute(
        0, 2, 3, 1
    )
