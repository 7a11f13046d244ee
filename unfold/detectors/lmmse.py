"""Soft interference cancellation and LMMSE filtering, also known as MMSE-PIC."""

import itertools

import torch
from torch import Tensor

from unfold.detectors.detector import Detector
from unfold.kernels.dispatch import fused, twin
from unfold.modulation.constellation import Constellation

Gram = dict[tuple[int, int], Tensor]  # the entries on and above the diagonal


def _entry(gram: Gram, i: int, j: int) -> Tensor:
    return gram[i, j] if i <= j else gram[j, i].conj()


@twin("grid")
@fused()
def soft_cancellation(y: Tensor, h: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What y = h·x + CN(0, I) says of each stream, with the others as Gaussians of this `mean` and `variance`.

    The result is the log-likelihood 2·Re(x*·linear) − precision·|x|². The others are integrated out one at a time,
    which equals cancelling them and filtering by LMMSE, and needs no matrix inverse.

    Shapes: y [frames, antennas, elements]; h [frames, antennas, streams, elements]; the rest lack the antennas.
    """
    columns = h.unbind(2)
    streams = range(len(columns))
    pairs = itertools.combinations_with_replacement
    whole = {(i, j): (columns[i].conj() * columns[j]).sum(1) for i, j in pairs(streams, 2)}
    matched = {i: (columns[i].conj() * y).sum(1) for i in streams}
    linear, precision = [], []
    for own in streams:
        gram, right = whole, matched
        for other in (each for each in streams if each != own):
            left = [each for each in right if each != other]
            shrinkage = 1 / (1 + variance[:, other] * gram[other, other].real.clamp_min(0))
            estimate = (mean[:, other] + variance[:, other] * right[other]) * shrinkage
            error = variance[:, other] * shrinkage
            right = {i: right[i] - _entry(gram, i, other) * estimate for i in left}
            gram = {
                (i, j): gram[i, j] - _entry(gram, i, other) * _entry(gram, other, j) * error
                for i, j in pairs(left, 2)
            }
        linear.append(right[own])
        precision.append(gram[own, own].real.clamp_min(0))
    return torch.stack(linear, 1), torch.stack(precision, 1)


def lmmse_likelihood(
    constellation: Constellation, y: Tensor, h: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """`soft_cancellation` under the `prior` LLRs [frames, streams, bits, elements]."""
    if h.shape[2] == 1:  # there is no other stream to cancel
        return soft_cancellation(y, h, y[:, :1], prior[:, :, 0])
    return soft_cancellation(y, h, *constellation.moments(prior))


class LMMSEDetector(Detector):
    """Cancels the other streams' soft symbols, filters by LMMSE, and demaps each stream on its own.

    Args:
        constellation: the streams' points and their labels.
    """

    def forward(self, y: Tensor, h: Tensor, prior: Tensor) -> Tensor:
        y, h, prior = (each.movedim(1, -1) for each in (y, h, prior))
        linear, precision = lmmse_likelihood(self.constellation, y, h, prior)
        return self.constellation.llrs(linear, precision, prior).movedim(-1, 1)
