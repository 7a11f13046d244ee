"""The steps of preconditioned conjugate gradients, between two products with the Gram matrix G.

Vectors are [frames, antennas, n, delays], and their sizes [frames, antennas, 1, 1]. `first_direction` and `whole_step`
join all that lies between two products, so that a GPU does it in one launch.
"""

import torch
from torch import Tensor, nn

from unfold.core.tensors import add_scaled
from unfold.estimators.matrices import block_product
from unfold.kernels.dispatch import fused


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re(firstᴴ·second) over the last two dimensions, which are kept."""
    if not isinstance(first, Tensor):
        return (first.real * second.real + first.imag * second.imag).sum((-2, -1), keepdim=True)
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((-3, -2, -1))[..., None, None]


def thresholds(energy: Tensor, freedom: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """The size at which rounding takes over and the steps fade out; and the gain below which a frame holds still."""
    return 1e-14 * energy[..., None, None] + 1e-20, (tolerance * freedom.sum((1, 2)))[:, None, None, None]


def remainder(matched: Tensor, part: Tensor, ridge: Tensor, values: Tensor) -> Tensor:
    """matched = G·values + ridge·values + residual, so the first or the last of these gives the other."""
    return matched - part - values * ridge[:, None]


def guess_from(covariance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The preconditioned residual, and its size."""
    guess = block_product(covariance, residual)
    return guess, inner(residual, guess).clamp_min(0)


def next_direction(
    covariance: Tensor, residual: Tensor, direction: Tensor, before: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """The conjugate direction, and the residual's preconditioned size."""
    guess, size = guess_from(covariance, residual)
    return add_scaled(guess, direction, size / (before + least)), size


def descend(
    values: Tensor,
    residual: Tensor,
    direction: Tensor,
    image: Tensor,
    ridge: Tensor,
    size: Tensor,
    least: Tensor,
    moving: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The values and the residual after a step along `direction`, and by how much it lowers the squared error."""
    image = image + direction * ridge[:, None]
    length = size / (torch.maximum(inner(direction, image), 1e-2 * size) + least) * moving
    return add_scaled(values, direction, length), add_scaled(residual, image, -length), size * length


def still_moving(gain: Tensor, enough: Tensor) -> Tensor:
    return (gain.mean(1, keepdim=True) > enough) * 1.0


@fused(planes=2)
def first_direction(
    values: Tensor,
    image: Tensor,
    matched: Tensor,
    ridge: Tensor,
    covariance: Tensor,
    energy: Tensor,
    freedom: Tensor,
    tolerance: Tensor,
    spare: int,
) -> tuple[Tensor, ...]:
    """What `whole_step` gives after the values, and then the `thresholds`."""
    least, enough = thresholds(energy, freedom, tolerance)
    residual = remainder(matched, image, ridge, values)
    direction, size = guess_from(covariance, residual)
    gain = (2 * enough + 1).expand(size.shape)  # more than enough, so that every frame takes its first step
    return residual, nn.functional.pad(direction, (0, spare)), size, gain, least, enough


@fused(planes=2)
def whole_step(
    values: Tensor,
    residual: Tensor,
    direction: Tensor,
    image: Tensor,
    size: Tensor,
    gain: Tensor,
    ridge: Tensor,
    covariance: Tensor,
    least: Tensor,
    enough: Tensor,
    spare: int,
    matched: Tensor | None,
) -> tuple[Tensor, ...]:
    """The values, the residual, the next direction with `spare` zeros behind it, its size, and this step's gain.

    The last step is given `matched`, and gives the values and their product with G.
    """
    moving = still_moving(gain, enough)
    values, residual, gain = descend(values, residual, direction, image, ridge, size, least, moving)
    if matched is not None:
        return values, remainder(matched, residual, ridge, values)
    direction, size = next_direction(covariance, residual, direction, size, least)
    return values, residual, nn.functional.pad(direction, (0, spare)), size, gain
