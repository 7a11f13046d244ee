"""Values that may be real or complex, in single or double precision."""

from typing import Any

import torch
from torch import Tensor

from unfold.core.arrays import as_tensor
from unfold.core.errors import SettingError
from unfold.core.tensors import power


def squared(x: Tensor) -> Tensor:
    """|x|² of a real or complex tensor."""
    return power(x) if x.is_complex() else x.square()


def average(x: Tensor) -> Tensor:
    """The mean over the last dimension, which is kept with size one."""
    return x.mean(-1, keepdim=True)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re(aᴴb) over the last dimension, which is kept with size one."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def in_precision(x: Tensor, precision: torch.dtype) -> Tensor:
    """`x` in the precision of that real or complex type, itself staying real or complex."""
    real = precision.to_real()
    return x.to(real.to_complex() if x.is_complex() else real)


def as_floats(name: str, values: Any) -> Tensor:
    """A tensor in single or double precision. Whole numbers and half precision become single."""
    tensor = as_tensor(name, values)
    if tensor.layout != torch.strided:
        raise SettingError(name, "expected a dense array")
    if tensor.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return tensor
    return in_precision(tensor, torch.float32)
