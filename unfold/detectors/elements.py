"""What the detectors that work on lists of points share. Inside them, each resource element is a row."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unfold.core.context import in_this_context
from unfold.core.tensors import in_pieces, is_traced
from unfold.modulation.sums import label_priors

_MOST_VALUES = 1 << 24


def over_elements(
    detect: Callable[[Tensor, Tensor, Tensor], Tensor], size: int, y: Tensor, h: Tensor, prior: Tensor
) -> Tensor:
    """Apply `detect` to a few elements at a time, if each spreads to `size` values inside it.

    A program has no fixed batch, so there only a frame is cut up. Where the values are too many to keep for the
    gradient, they are computed again for it.
    """
    again = torch.is_grad_enabled() and not is_traced() and y.shape[0] * y.shape[1] * size > _MOST_VALUES

    def piece(*rows: Tensor) -> tuple[Tensor]:
        if not again:
            return (detect(*rows),)
        return (checkpoint(in_this_context(detect), *rows, use_reentrant=False, preserve_rng_state=False),)

    llrs = []
    for part in zip(*(each.split(max(1, _MOST_VALUES // size), 1) for each in (y, h, prior)), strict=True):
        (llr,) = in_pieces(piece, size, *(each.flatten(0, 1) for each in part))
        llrs.append(llr.reshape(part[2].shape))
    return torch.cat(llrs, 1)


def point_priors(prior: Tensor) -> Tensor:
    """The points' log-probabilities [rows, streams, points], up to a constant, from LLRs [rows, streams, bits]."""
    return label_priors(prior.movedim(0, -1)).movedim(-1, 0)
