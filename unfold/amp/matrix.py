"""A dense matrix as an operator."""

import functools
from typing import Any

import torch
from torch import Tensor

from unfold.amp.operator import Operator, by_parts
from unfold.amp.values import as_floats, in_precision, squared
from unfold.core.arrays import as_numbers
from unfold.core.errors import SettingError
from unfold.core.tensors import on_host


class _Factor:
    """A constant matrix that multiplies rows from the right, with a copy for each precision and device."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def __call__(self, x: Tensor, adjoint: bool = False) -> Tensor:
        key = x.dtype.to_real(), x.device
        if (matrix := self.copies.get(key)) is None:
            with torch.inference_mode(False):
                matrix = in_precision(self.matrix, x.dtype).to(x.device, copy=self.matrix.is_inference())
            if on_host(matrix) or (matrix.is_cuda and type(matrix) is Tensor):
                self.copies[key] = matrix
        if not matrix.is_complex():
            return by_parts(lambda part: part @ (matrix.T if adjoint else matrix), x)
        x = x.to(matrix.dtype)
        return (x.conj() @ matrix.T).conj().resolve_conj() if adjoint else x @ matrix


class MatrixOperator(Operator):
    """A dense matrix. `GAMP` and `VAMP` also take the bare array, and make this of it.

    The matrix is copied, and gets no gradient. VAMP takes its SVD once, in double precision, so share one
    operator between solvers.

    Args:
        matrix: A, real or complex, [M, N].

    Examples:
        >>> operator = MatrixOperator([[1.0, 2.0, 0.0], [0.0, 1.0, 1.0]])
        >>> operator.forward([1.0, 1.0, 1.0]).tolist(), operator.adjoint([1.0, 0.0]).tolist()
        ([3.0, 2.0], [1.0, 2.0, 0.0])
    """

    def __init__(self, matrix: Any) -> None:
        values = as_floats("matrix", matrix).detach().cpu()
        if values.ndim != 2 or not as_numbers("matrix", values).any():
            raise SettingError("matrix", f"expected [M, N] and not all zeros, got {list(values.shape)}")
        self.shape = (values.shape[0], values.shape[1])
        self.is_complex = values.is_complex()
        self._transpose = _Factor(values.resolve_conj().clone().T)
        self.entry_power = float(squared(in_precision(values, torch.float64)).mean())

    def _forward(self, x: Tensor) -> Tensor:
        return self._transpose(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._transpose(y, adjoint=True)

    @functools.cached_property
    def _svd(self) -> tuple[_Factor, Tensor, _Factor]:
        with torch.inference_mode(False):
            transpose = in_precision(self._transpose.matrix, torch.float64)
            right, values, left = torch.linalg.svd(transpose, full_matrices=False)
            values = values * (values > 1e-14 * values[0])
        return _Factor(left), values, _Factor(right)

    @functools.cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The min(M, N) squared singular values, and equal weights that sum to 1."""
        values = self._svd[1]
        return values.square(), torch.full_like(values, 1 / len(values))

    def solve(self, y: Tensor, shift: Tensor) -> Tensor:
        """(AᴴA + shift·I)⁻¹Aᴴy, [batch, N], by the SVD.

        Args:
            y: [batch, M].
            shift: positive, [batch, 1].
        """
        left, values, right = self._svd
        values = values.to(shift)
        return right(left(y, adjoint=True) * (values / (values.square() + shift)), adjoint=True)
