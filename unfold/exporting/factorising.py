"""Cholesky's factor and triangular solving for a format that has neither, as loops whose steps are all alike.

Each step works on the first row and column, and then moves the rest up. So a factor is kept skewed: column j starts at
its diagonal.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.convergence import in_turn
from unfold.core.records import Record


@dataclass(frozen=True)
class _Work(Record):
    rest: Tensor
    skewed: Tensor


def _shifted(matrix: Tensor, sign: int) -> Tensor:
    """Column j moves up, or down, by j places, and zeros fill in."""
    places = torch.arange(size := matrix.shape[-1])
    rows = places[:, None] + sign * places
    found = matrix.flatten(-2).index_select(-1, (rows.clamp(0, size - 1) * size + places).flatten())
    return found.view(matrix.shape) * ((rows >= 0) & (rows < size))


def cholesky(matrix: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    def step(_: int, old: _Work) -> _Work:
        column = old.rest[..., :1] / old.rest[..., :1, :1].real.sqrt()
        rest = nn.functional.pad((old.rest - column * column.mH)[..., 1:, 1:], (0, 1, 0, 1))
        return _Work(rest, torch.cat([old.skewed[..., 1:], column], -1))

    if upper:
        return NotImplemented
    work = in_turn(step, _Work(matrix, matrix), matrix.shape[-1], alike=True)
    return _shifted(work.skewed, -1), matrix.new_zeros(matrix.shape[:-2], dtype=torch.int32)


def solve_lower(
    factor: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    """For a factor whose diagonal is real. Each unknown takes the row that its step has freed."""

    def step(_: int, old: _Work) -> _Work:
        column = old.skewed[..., :1]
        found = old.rest[..., :1, :] / column[..., :1, :].real
        rest = torch.cat([(old.rest - column * found)[..., 1:, :], found], -2)
        return _Work(rest, torch.cat([old.skewed[..., 1:], column], -1))

    if upper or unitriangular or not left:
        return NotImplemented
    return in_turn(step, _Work(right, _shifted(factor, 1)), factor.shape[-1], alike=True).rest
