"""A guard against a broken antenna."""

import torch
from torch import Tensor

from unfold.core.tensors import power

# An antenna's correlation between neighbouring samples: over this it is stuck, if another's is under that.
_STUCK = 0.99
_LIVELY = 0.9


def without_stuck_antennas(samples: Tensor) -> Tensor:
    """`samples` [frames, antennas, blocks, N], with silence for each antenna that holds only a constant or a tone.

    It would pass for the clearest of all, and outvote the others.
    """
    given = samples.detach()
    given = (
        given
        / torch.view_as_real(given.resolve_conj()).abs().amax((2, 3, 4)).clamp_min(1e-30)[..., None, None]
    )
    product = (given[..., 1:] * given[..., :-1].conj()).sum((2, 3), keepdim=True)
    powers = power(given)
    strength = (powers[..., 1:] + powers[..., :-1]).sum((2, 3), keepdim=True) / 2
    correlation = power(product).sqrt() / strength.clamp_min(1e-30)
    return samples * ((correlation < _STUCK) | (correlation.amin(1, keepdim=True) > _LIVELY))
