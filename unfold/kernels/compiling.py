"""`torch.compile` for the hot step functions, which gives a GPU fused kernels from the PyTorch source.

Only small real-valued functions are compiled. An unrolled stack would take minutes, and the compiler
does not fuse complex arithmetic.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from unfold.core.context import context
from unfold.core.errors import SettingError, first_line
from unfold.core.torch_internals import call_for_any_batch, compiler_failure

P = ParamSpec("P")
R = TypeVar("R")


def compilable(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function of real tensors whose positional arguments lead with the batch."""
    compiled = functools.cache(lambda: torch.compile(function, fullgraph=True))

    @functools.wraps(function)
    def choose(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or not context.compile_steps:
            return function(*args, **kwargs)
        # One layout, an open batch size and one set of gradients keep each function to one or two
        # compilations. The first argument, often the samples, needs a gradient in every call or in none.
        tensors = [each.clone(memory_format=torch.contiguous_format) for each in args]  # type: ignore[attr-defined]
        if any(tensor.requires_grad for tensor in tensors):
            for tensor in tensors[1:]:
                tensor.requires_grad_()
        try:
            return call_for_any_batch(compiled(), tensors, **kwargs)
        except compiler_failure() as error:
            raise SettingError(
                "compile", f"PyTorch could not compile ({first_line(error)}); set it to false"
            ) from error

    return choose
