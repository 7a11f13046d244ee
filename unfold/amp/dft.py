"""Some rows and columns of the DFT, applied by the FFT."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.amp.matrix import MatrixOperator
from unfold.amp.operator import Operator
from unfold.core.arrays import as_indices
from unfold.core.errors import SettingError
from unfold.core.tensors import phasor, pick

_WHOLE = (int, np.integer, torch.SymInt)


def _chosen(name: str, choice: Any, size: int) -> tuple[int, Tensor | None]:
    """How many are kept, and which; None for the first ones."""
    if choice is None:
        return size, None
    if isinstance(choice, _WHOLE):
        if isinstance(choice, bool) or not 1 <= choice <= size:
            raise SettingError(name, f"expected a count from 1 to {size}, got {choice}")
        return choice, None  # type: ignore[return-value]
    if isinstance(choice, float) or getattr(choice, "ndim", 1) == 0:
        raise SettingError(name, f"expected a whole count or a list of indices, got {choice!r:.80}")
    index = as_indices(name, choice)
    if not len(index) or index.min() < -size or index.max() >= size or len(set(index % size)) < len(index):
        raise SettingError(name, f"expected different indices from {-size} to {size - 1}")
    return len(index), torch.from_numpy(index % size)


class PartialDFT(Operator):
    """A[k, n] = exp(−2πj·rows[k]·columns[n]/size), applied by the FFT. The unknowns are complex.

    With all rows or all columns, VAMP's linear step has a closed form. Otherwise it uses an SVD up to 2²²
    entries, and conjugate gradients above that.

    Args:
        size: the length of the whole DFT.
        rows: the frequencies that are measured: their indices, or a count of the first ones. None is all.
            Negative indices count from the end.
        columns: likewise, the places of the unknowns. An OFDM channel of L taps has `columns=L`.
        unitary: whether the entries are divided by √size, as with `norm="ortho"`.

    Examples:
        >>> operator = PartialDFT(4, rows=[0, 2])
        >>> operator.shape, operator.forward([1.0, 2.0, 3.0, 4.0]).real.tolist()
        ((2, 4), [10.0, -2.0])
    """

    is_complex = True

    # Receivers make one in each layer, also while they are traced, so the checks are plain Python.
    def __init__(self, size: int, *, rows: Any = None, columns: Any = None, unitary: bool = False) -> None:
        if not isinstance(size, _WHOLE) or isinstance(size, bool) or size < 1:
            raise SettingError("size", f"expected a positive whole number, got {size!r:.80}")
        if not isinstance(unitary, bool):
            raise SettingError("unitary", f"expected True or False, got {unitary!r:.80}")
        height, self._rows = _chosen("rows", rows, size)
        width, self._columns = _chosen("columns", columns, size)
        self.size = size
        self.unitary = unitary
        self.shape = (height, width)
        self.entry_power = 1 / size if unitary else 1.0

    def _spread(self, values: Tensor, index: Tensor | None) -> Tensor:
        if index is None:
            return values
        return values.new_zeros(*values.shape[:-1], self.size).index_copy(-1, index.to(values.device), values)

    def _kept(self, values: Tensor, index: Tensor | None, count: int) -> Tensor:
        if index is not None:
            return pick(values, index)
        return values if count == self.size else values[..., :count]

    def _forward(self, x: Tensor) -> Tensor:
        norm = "ortho" if self.unitary else "backward"
        whole = torch.fft.fft(self._spread(x, self._columns), self.size, norm=norm)
        return self._kept(whole, self._rows, self.shape[0])

    def _adjoint(self, y: Tensor) -> Tensor:
        norm = "ortho" if self.unitary else "forward"
        whole = torch.fft.ifft(self._spread(y, self._rows), self.size, norm=norm)
        return self._kept(whole, self._columns, self.shape[1])

    @functools.cached_property
    def _matrix(self) -> MatrixOperator:
        rows, columns = (
            torch.arange(count) if index is None else index
            for count, index in zip(self.shape, (self._rows, self._columns), strict=True)
        )
        turns = (rows.outer(columns) % self.size).double() / self.size
        return MatrixOperator(phasor(-2 * torch.pi * turns) * self.entry_power**0.5)

    @functools.cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The distinct squared singular values or a quadrature for them, and weights that sum to 1."""
        if self.size not in self.shape:
            return self._matrix.spectrum if self._is_small else super().spectrum
        one = torch.ones(1, dtype=torch.float64)
        return self._mean_eigenvalue * one, one

    def solve(self, y: Tensor, shift: Tensor) -> Tensor:
        """(AᴴA + shift·I)⁻¹Aᴴy, [batch, N].

        Args:
            y: complex, [batch, M].
            shift: positive, [batch, 1].
        """
        if self.size in self.shape:
            return self._adjoint(y) / (self._mean_eigenvalue + shift)
        return self._matrix.solve(y, shift) if self._is_small else super().solve(y, shift)
