"""The LASSO, by accelerated proximal gradient steps along a path of penalties."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unfold.core.tensors import power


def lasso_path(
    gram: Callable[[Tensor], Tensor],
    matched: Tensor,
    lipschitz: Tensor | float,
    penalties: Tensor,
    steps: int,
) -> Iterator[Tensor]:
    """The minimisers of ½‖y − Ax‖² + penalty·‖x‖₁, for each row of `penalties` [count, rows, 1] in turn.

    `gram(x)` is AᴴAx, `matched` [rows, unknowns] is Aᴴy, and `lipschitz` is at least ‖AᴴA‖. Each solution
    starts from the one before, and takes `steps` FISTA steps.
    """
    solution = torch.zeros_like(matched)
    for penalty in penalties:
        ahead = solution
        for step in range(steps):
            moved = ahead + (matched - gram(ahead)) * (1 / lipschitz)
            shrink = (1 - penalty / lipschitz * power(moved).clamp_min(1e-30).rsqrt()).clamp_min(0)
            previous = solution
            solution = torch.view_as_complex(torch.view_as_real(moved) * shrink[..., None])
            ahead = torch.add(solution, solution - previous, alpha=step / (step + 3))
        yield solution


def penalty_grid(matched: Tensor, noise_level: Tensor, count: int) -> Tensor:
    """Penalties [count, rows, 1] that fall geometrically, from the least that gives x = 0 to far below
    `noise_level`, the deviation of the noise in `matched`."""
    top = power(matched).amax(-1, keepdim=True).clamp_min(1e-30).sqrt()
    bottom = torch.minimum(0.03 * noise_level, 0.1 * top)
    exponents = torch.linspace(0, 1, count + 1, device=top.device, dtype=top.dtype)[1:, None, None]
    return top * (bottom / top) ** exponents


def best_on_path(path: Iterator[Tensor], error: Callable[[Tensor], Tensor]) -> Tensor:
    """For each row, the solution of least `error` [rows, 1]."""
    best = next(path)
    least = error(best)
    for solution in path:
        current = error(solution)
        best = torch.where(current < least, solution, best)
        least = torch.minimum(current, least)
    return best
