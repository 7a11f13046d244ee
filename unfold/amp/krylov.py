"""What products with a Gram matrix G alone can give: solutions, and its spectrum."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.amp.conjugate_gradients import conjugate_gradients
from unfold.amp.values import inner

Product = Callable[[Tensor], Tensor]
_CG_STEPS = 5000
_LANCZOS_STEPS = 1024


def _solution(gram: Product, target: Tensor, shift: Tensor) -> Tensor:
    tolerance = 1e-6 if shift.dtype == torch.float32 else 1e-11
    size = target.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(shift.dtype).tiny)
    target = target / size
    enough = tolerance**2 * inner(target, target)
    last = conjugate_gradients(
        lambda values: gram(values) + shift * values,
        target,
        _CG_STEPS,
        wait=True,
        unfinished=lambda residual, _: inner(residual, residual) > enough,
    )
    if last.active.any():
        problem = f"conjugate gradients did not converge in {_CG_STEPS} steps, so the estimates are inexact"
        warnings.warn(f"{problem}; pass the operator as a matrix", RuntimeWarning, stacklevel=2)
    return last.solution * size


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gram: Product, target: Tensor, shift: Tensor) -> Tensor:
        solution = _solution(gram, target, shift)
        ctx.gram = gram
        ctx.save_for_backward(solution, shift)
        return solution

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        solution, shift = ctx.saved_tensors
        back = _solution(ctx.gram, gradient, shift)
        return None, back, -inner(back, solution)


def shifted_solve(gram: Product, target: Tensor, shift: Tensor) -> Tensor:
    """(G + shift·I)⁻¹·target for each row, by conjugate gradients. Its gradient takes one more solution."""
    return _Solve.apply(gram, target, shift)


def _quadrature(diagonal: list[Tensor], beside: list[Tensor]) -> tuple[Tensor, Tensor]:
    middle, lower = (torch.cat(each, -1).double().cpu() for each in (diagonal, beside))
    values, vectors = torch.linalg.eigh(middle.diag_embed() + lower[:, :-1].diag_embed(-1))
    return values.flatten().clamp_min(0), vectors[:, 0].square().flatten() / len(values)


def lanczos_spectrum(gram: Product, probes: Tensor) -> tuple[Tensor, Tensor]:
    """Points and weights that stand for the eigenvalues of G, whose mean is about 1, from random probes.

    The steps double until the mean of 1/(λ + shift) has settled for shifts down to 10⁻⁶.
    """
    vector, previous = probes / inner(probes, probes).sqrt(), torch.zeros_like(probes)
    shifts, before = torch.logspace(-6, 0, 4, dtype=torch.float64)[:, None], torch.zeros(4)
    diagonal: list[Tensor] = []
    beside: list[Tensor] = []
    for step in range(1, _LANCZOS_STEPS + 1):
        image = gram(vector) - (beside[-1] * previous if beside else 0)
        diagonal.append(inner(vector, image))
        image = image - diagonal[-1] * vector
        beside.append(inner(image, image).sqrt())
        vector, previous = image / beside[-1].clamp_min(1e-20), vector
        if step >= 16 and step.bit_count() == 1:
            values, weights = _quadrature(diagonal, beside)
            means = (weights / (values + shifts)).sum(1)
            if ((means - before).abs() < 0.01 * means).all():
                break
            before = means
    return values, weights
