"""Twin of the grid estimator's conjugate gradients, in four launches a step: two FFTs, a product, and all the rest.

Vectors are [frames, antennas, n, delays], and their norms [frames, antennas, 1, 1].
"""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.kernels.dispatch import fused


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.real * second.real + first.imag * second.imag).sum((-2, -1), keepdim=True)


def _preconditioned(covariance: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    guess = (covariance[:, None] * residual[:, :, None]).sum(3)
    return guess, _inner(residual, guess).clamp_min(0)


@fused(planes=2)
def first_direction(
    values: Tensor,
    image: Tensor,
    matched: Tensor,
    ridge: Tensor,
    covariance: Tensor,
    enough: Tensor,
    padding: int,
) -> tuple[Tensor, ...]:
    residual = matched - image - values * ridge[:, None]
    direction, norm = _preconditioned(covariance, residual)
    decrease = (2 * enough + 1).expand(
        norm.shape
    )  # more than enough, so that every frame takes its first step
    return residual, nn.functional.pad(direction, (0, padding)), norm, decrease


@fused(planes=2)
def whole_step(
    values: Tensor,
    residual: Tensor,
    direction: Tensor,
    image: Tensor,
    norm: Tensor,
    decrease: Tensor,
    ridge: Tensor,
    covariance: Tensor,
    floor: Tensor,
    enough: Tensor,
    padding: int,
    matched: Tensor | None,
) -> tuple[Tensor, ...]:
    """All between two products with G. The last step is given `matched`, and gives the values and G times them."""
    active = (decrease.mean(1, keepdim=True) > enough) * 1.0
    image = image + direction * ridge[:, None]
    length = norm / (torch.maximum(_inner(direction, image), 1e-2 * norm) + floor) * active
    values = values + direction * length
    residual = residual - image * length
    if matched is not None:
        return values, matched - residual - values * ridge[:, None]
    guess, new_norm = _preconditioned(covariance, residual)
    direction = guess + direction * (new_norm / (norm + floor))
    return values, residual, nn.functional.pad(direction, (0, padding)), new_norm, norm * length


def ridge_solution(
    evidence: Any, posterior: Any, start: Any, floor: Tensor, enough: Tensor, steps: int
) -> tuple[Tensor, ...]:
    values, matched = start.values, evidence.matched
    ridge, covariance = posterior.ridge, posterior.covariance
    delays = matched.shape[-1]
    padding = evidence.gram.shape[-1] - delays
    residual, padded, norm, decrease = first_direction(
        values, start.image, matched, ridge, covariance, enough, padding
    )

    def step(last: Tensor | None) -> tuple[Tensor, ...]:
        vectors = values, residual, padded[..., :delays], evidence.times(padded)[..., :delays]
        return whole_step(*vectors, norm, decrease, ridge, covariance, floor, enough, padding, last)

    for _ in range(steps - 1):
        values, residual, padded, norm, decrease = step(None)
    return step(matched)
