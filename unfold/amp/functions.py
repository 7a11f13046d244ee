"""The user's own forward and adjoint as an operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.amp.operator import Operator, by_parts
from unfold.amp.values import in_precision
from unfold.core.arrays import as_tensor
from unfold.core.checks import Count, checked
from unfold.core.draws import stream
from unfold.core.errors import SettingError, first_line

_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class _Linear(torch.autograd.Function):
    """The gradient of a linear function is its adjoint, whatever library computes the two."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Callable, adjoint: Callable) -> Tensor:
        ctx.pair = adjoint, function
        return function(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *ctx.pair), None, None


def _torch_type(dtype: Any) -> torch.dtype:
    try:
        found = dtype if isinstance(dtype, torch.dtype) else torch.from_numpy(np.zeros(1, dtype)).dtype
    except (TypeError, ValueError):
        found = None
    if dtype is None or found is None or found not in _TYPES:
        raise SettingError("dtype", f"expected float32, float64, complex64 or complex128, got {dtype!r:.80}")
    return found


class FunctionOperator(Operator):
    """Your own forward and adjoint, in PyTorch or NumPy.

    The pair must pass the dot test, ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ for random x and y. VAMP solves with it by conjugate
    gradients. Layers train through either library; the functions' own parameters get no gradient.

    Args:
        forward: x [batch, N] to Ax [batch, M].
        adjoint: y [batch, M] to Aᴴy [batch, N], with the conjugate.
        shape: (M, N).
        dtype: what both take and give, such as `torch.float32` or `np.complex128`. With a NumPy type they
            get NumPy arrays. A real pair serves complex problems too, one part at a time.
        device: where PyTorch functions want their arguments.

    Examples:
        >>> sums = FunctionOperator(
        ...     lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1), (3, 3), torch.float64
        ... )
        >>> sums.forward([1.0, 2.0, 3.0]).tolist()
        [1.0, 3.0, 6.0]
    """

    @checked
    def __init__(
        self,
        forward: Callable[[Any], Any],
        adjoint: Callable[[Any], Any],
        shape: tuple[Count, Count],
        dtype: Any,
        device: str | torch.device = "cpu",
    ) -> None:
        self._functions = {"forward": forward, "adjoint": adjoint}
        self.shape = shape
        self._dtype = _torch_type(dtype)
        self._numpy = not isinstance(dtype, torch.dtype)
        self.is_complex = self._dtype.is_complex
        self.precision = self._dtype.to_real()
        try:
            self.device = torch.device("cpu" if self._numpy else device)
        except RuntimeError:
            raise SettingError("device", f"unknown device {device!r}") from None
        self._dot_test()

    def _call(self, name: str, values: Tensor) -> Tensor:
        """On copies, since a function may write into its argument or reuse its result."""
        given = values.detach().resolve_conj().resolve_neg().to(self.device, self._dtype, copy=True)
        with torch.no_grad():
            result = as_tensor(name, self._functions[name](given.numpy() if self._numpy else given))
        return in_precision(result, values.dtype).to(values.device, copy=True)

    def _apply(self, values: Tensor, name: str, other: str) -> Tensor:
        def apply(rows: Tensor) -> Tensor:
            return _Linear.apply(rows, lambda x: self._call(name, x), lambda y: self._call(other, y))

        rows = values.reshape(-1, values.shape[-1])
        result = apply(rows.to(rows.dtype.to_complex())) if self.is_complex else by_parts(apply, rows)
        return result.reshape(*values.shape[:-1], -1)

    def _forward(self, x: Tensor) -> Tensor:
        return self._apply(x, "forward", "adjoint")

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, "adjoint", "forward")

    def _tried(self, name: str, values: Tensor, size: int) -> Tensor:
        given = f"{str(self._dtype).removeprefix('torch.')} {list(values.shape)}"
        try:
            result = self._call(name, values)
        except Exception as error:
            kind = "array" if self._numpy else "tensor"
            raise SettingError(name, f"failed on a {kind} of {given}: {first_line(error)}") from error
        if result.shape != (len(values), size) or result.is_complex() != self.is_complex:
            found = f"{'complex' if result.is_complex() else 'real'} {list(result.shape)}"
            raise SettingError(
                name, f"expected {[len(values), size]} of the same type from {given}, got {found}"
            )
        if not (result.isfinite().all() and result.any()):
            raise SettingError(name, "gave only zeros, or values that are not finite")
        return result

    def _dot_test(self) -> None:
        dtype = torch.complex128 if self.is_complex else torch.float64
        generator = stream("dot test")
        y, x = (torch.randn(7, size, dtype=dtype, generator=generator) for size in self.shape)
        image = self._tried("forward", x, self.shape[0])
        back = self._tried("adjoint", y, self.shape[1])
        one = image @ y.mH
        other = x @ back.mH
        if (gap := float((one - other).norm() / one.norm())) > 1e-4:
            raise SettingError(
                "adjoint",
                f"fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by {gap:.2%}; check its scale and conjugate",
            )
