"""`torch.compile` for the hot step functions, which gives a GPU fused kernels from the PyTorch source.

Only small real-valued functions are compiled. An unrolled stack would take minutes, and the compiler
does not fuse complex arithmetic.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch

from unfold.core.errors import SettingError, first_line

P = ParamSpec("P")
R = TypeVar("R")

_enabled: ContextVar[bool] = ContextVar("compile", default=False)


@contextmanager
def compiled_steps(enabled: bool = True) -> Iterator[None]:
    """Apply `torch.compile` to the step functions that run inside a `with` block.

    Args:
        enabled: False leaves an enclosing choice in force.
    """
    token = _enabled.set(enabled or _enabled.get())
    try:
        yield
    finally:
        _enabled.reset(token)


def compilable(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function of real tensors whose positional arguments lead with the batch."""
    compiled = functools.cache(lambda: torch.compile(function, fullgraph=True))

    @functools.wraps(function)
    def choose(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or not _enabled.get():
            return function(*args, **kwargs)
        from torch import _dynamo

        # One layout, an open batch size and one set of gradients keep each function to one or two
        # compilations. The first argument, often the samples, needs a gradient in every call or in none.
        tensors = [each.clone(memory_format=torch.contiguous_format) for each in args]  # type: ignore[attr-defined]
        if any(tensor.requires_grad for tensor in tensors):
            for tensor in tensors[1:]:
                tensor.requires_grad_()
        for tensor in tensors:
            if tensor.ndim and len(tensor) > 1:
                _dynamo.maybe_mark_dynamic(tensor, 0)
        try:
            with _dynamo.config.patch(recompile_limit=256):
                return compiled()(*tensors, **kwargs)
        except _dynamo.exc.BackendCompilerFailed as error:
            raise SettingError(
                "compile", f"PyTorch could not compile ({first_line(error)}); set it to false"
            ) from error

    return choose
