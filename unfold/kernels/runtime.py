"""Compiling kernels, and handing tensors and threads to them."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

# Reassociation stays off: the kernels rely on the order of their sums, and on seeing NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(**_OPTIONS, **options)(function)


def serial(function: Callable[..., Any]) -> Any:
    """A kernel for one thread, cached on disk."""
    return _compile(function)


def threaded(function: Callable[..., Any]) -> Any:
    """A kernel with a `prange` over parts of its work, cached on disk. Call it through `launch`."""
    return _compile(function, parallel=True)


def inner(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It cannot allocate, and so pays nothing for counting references to arrays."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


def parts_for(tasks: int) -> int:
    """Into how many parts to cut `tasks` pieces of work: one for each of PyTorch's threads."""
    return max(1, min(tasks, torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


def launch(kernel: Any, parts: int, *arguments: Any) -> None:
    """Run a threaded kernel, whose first argument is its number of parts."""
    threads = torch.get_num_threads()
    numba.set_num_threads(parts)
    kernel(parts, *arguments)
    if torch.get_num_threads() != threads:  # Numba's start resets the OpenMP runtime that both share
        torch.set_num_threads(threads)


@inner
def share(part: int, parts: int, count: int) -> tuple[int, int]:
    """The first task of a part, and the one after its last."""
    return np.int64(part) * count // parts, (np.int64(part) + 1) * count // parts  # type: ignore[return-value]


def flat(tensor: Tensor, shape: tuple[int, ...] | None = None) -> Array:
    """A tensor, broadcast to `shape`, as a flat array; complex values become pairs.

    The array shares memory with a contiguous tensor, which is how kernels return results.
    """
    if shape is not None and tensor.shape != shape:
        tensor = tensor.expand(shape)
    array = tensor.detach().resolve_conj().resolve_neg().contiguous().numpy().reshape(-1)
    return array.view(np.float32) if tensor.is_complex() else array


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Memory for a kernel to fill, aligned to a cache line."""
    return torch.empty(shape, dtype=dtype, device="cpu")


def rows_of(tensor: Tensor) -> int:
    return math.prod(tensor.shape[:-1])
