"""The one place that chooses between a PyTorch function and its Numba twin."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import torch
from torch import Tensor

from unfold.core.errors import SettingError, suggest
from unfold.core.tensors import on_host

Backend = Literal["auto", "torch", "numba"]
P = ParamSpec("P")
R = TypeVar("R")

_backend: ContextVar[Backend] = ContextVar("backend", default="auto")


@contextmanager
def use_backend(backend: Backend) -> Iterator[None]:
    """Choose the backend inside a `with` block.

    `torch` never uses a kernel. `numba` always does, and raises where it cannot. `auto` leaves an enclosing
    choice in force; without one, kernels serve float32 tensors on the CPU that need no gradient.
    """
    if backend not in get_args(Backend):
        raise SettingError("backend", f"unknown backend {backend!r}; {suggest(backend, get_args(Backend))}")
    token = _backend.set(_backend.get() if backend == "auto" else backend)
    try:
        yield
    finally:
        _backend.reset(token)


def _obstacle(tensor: Tensor) -> str | None:
    if not on_host(tensor):
        return "runs only on the CPU"
    if tensor.requires_grad and torch.is_grad_enabled():
        return "gives no gradients"
    if (tensor.is_floating_point() or tensor.is_complex()) and tensor.dtype.to_real() != torch.float32:
        return "computes only in float32"
    return None


def use_kernel(*tensors: Tensor) -> bool:
    """Whether a kernel should serve a call with these tensors."""
    if torch.compiler.is_compiling() or _backend.get() == "torch":
        return False
    obstacle = next(filter(None, map(_obstacle, tensors)), None)
    if obstacle and _backend.get() == "numba":
        raise SettingError("backend", f"numba {obstacle}; use backend=auto or backend=torch")
    return obstacle is None


@functools.cache
def load_kernel(module: str, name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"unfold.kernels.cpu.{module}"), name)


def twin(module: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Pair a PyTorch function with the function of the same name and arguments in a kernel module."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def choose(*args: P.args, **kwargs: P.kwargs) -> R:
            if use_kernel(*(value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))):
                return load_kernel(module, function.__name__)(*args, **kwargs)
            return function(*args, **kwargs)

        return choose

    return decorate
