"""Compiling kernels, and handing tensors and threads to them."""

import contextlib
import ctypes
import functools
import os
import re
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

# Reassociation stays off: the kernels rely on the order of their sums, and on seeing NaN.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
}


@functools.cache
def _sources(module: str) -> int:
    """A checksum of a kernel module, and of those that it takes pieces from."""
    text = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    used = re.findall(r"^from unfold\.kernels\.cpu(?:\.| import )(\w+)", text, re.MULTILINE)
    return zlib.crc32(f"{text}{[_sources(each) for each in used]}".encode())


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Numba renews its cache when a kernel's own file changes, but not when a piece from another file does.
    # And two of its versions that share a folder would overwrite each other's binaries.
    function.__qualname__ += f"_{_sources(function.__module__.rpartition('.')[2])}_numba{numba.__version__}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(**_OPTIONS, **options)(function)
    save = compiled._cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk
            save(*arguments)

    compiled._cache.save_overload = save_if_possible
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls, cached on disk."""
    return _compile(function)


def inner(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. It cannot allocate, and so pays nothing for counting references to arrays."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


def scratch_memory(size: int) -> Array:
    """Zeros in float32, aligned to a cache line."""
    memory = np.zeros(size + 16, np.float32)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 4
    return memory[skip : skip + size]


def aligned(size: int, like: Array) -> Array:
    """The same in the type of `like`."""
    memory = np.zeros(size + 64, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // like.itemsize
    return memory[skip : skip + size]


@numba.extending.intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """Add one to `counter[0]`, an int64 that threads share, and give its old value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(counter), generate


@numba.extending.intrinsic
def opaque(_: Any, value: Any) -> Any:
    """The same integer, hidden from LLVM. As a loop's counter it prevents unrolling, which slows short loops."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.asm(ir.FunctionType(values[0].type, [values[0].type]), "", "=r,0", values, False)

    return numba.int64(numba.int64), generate


def _fan_out(parts: int, call: Callable[[int], None]) -> None:
    for part in numba.prange(parts):
        call(part)


scratch_memory, aligned = numba.njit(scratch_memory), numba.njit(aligned)
_fan_out = _compile(_fan_out, parallel=True)
_PartFunction = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_pool_lock = threading.Lock()
_pool_owner = os.getpid()


def launch(function: Any, tasks: int, *arguments: Any, grain: int = 1) -> None:
    """Share `function(first, end, *arguments)` over tasks 0 to `tasks`, in multiples of `grain`.

    It uses as many threads as PyTorch does. They come from Numba's pool, which on Linux is PyTorch's own
    OpenMP team; a pool of ours would compete with that team's waiting. Only this one small function is
    compiled as parallel code, which takes several times longer than serial code.
    """
    if tasks <= grain:
        function(0, tasks, *arguments)
        return
    threads = torch.get_num_threads()
    pieces = -(-tasks // grain)
    parts = min(pieces, threads, numba.config.NUMBA_NUM_THREADS)
    # The pool survives neither a fork nor, on some systems, two callers at once.
    if parts <= 1 or os.getpid() != _pool_owner or not _pool_lock.acquire(blocking=False):
        function(0, tasks, *arguments)
        return
    failures: list[BaseException] = []
    numba_threads = numba.get_num_threads()

    def run_part(part: int) -> None:
        try:
            function(
                part * pieces // parts * grain, min(tasks, (part + 1) * pieces // parts * grain), *arguments
            )
        except BaseException as failure:
            failures.append(failure)

    try:
        if not function.signatures:
            function(0, 0, *arguments)  # compile on this thread
        numba.set_num_threads(parts)
        _fan_out(parts, _PartFunction(run_part))
    finally:
        numba.set_num_threads(numba_threads)
        _pool_lock.release()
        if torch.get_num_threads() != threads:  # Numba's start resets the OpenMP runtime that both share
            torch.set_num_threads(threads)
    if failures:
        raise failures[0]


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
