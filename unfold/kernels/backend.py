"""How the steps inside a `with` block are run: by which kernels, and whether compiled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

from unfold.core.context import changed, context
from unfold.core.errors import SettingError, suggest

Backend = Literal["auto", "torch", "numba", "triton"]
"""The name of a backend; `use_backend` says what each does."""

_NAMES = get_args(Backend)


@contextmanager
def use_backend(backend: Backend) -> Iterator[None]:
    """Choose the backend inside a `with` block.

    Args:
        backend: `torch` never uses a kernel. `numba` always does, and raises where it cannot. `auto` leaves an
            enclosing choice in force; without one, kernels serve float32 tensors: Numba's on the CPU where no gradient
            is needed, and Triton's on a GPU once each has matched its twin there. `triton` is `auto` on a GPU; on the
            CPU it runs those kernels in Triton's interpreter, which needs TRITON_INTERPRET=1.

    Examples:
        >>> import torch, unfold
        >>> with use_backend("torch"):
        ...     unfold.BPDecoder(unfold.LDPCCode([[1, 1]]), rule="min-sum")(torch.tensor([3.0, -1.0]))
        tensor([2., 2.])
    """
    if backend not in _NAMES:
        raise SettingError("backend", f"unknown backend {backend!r}; {suggest(backend, _NAMES)}")
    if backend == "auto":
        yield
    else:
        with changed("backend", backend):
            yield


@contextmanager
def compiled_steps(enabled: bool = True) -> Iterator[None]:
    """Apply `torch.compile` to the step functions that run inside a `with` block.

    Args:
        enabled: False leaves an enclosing choice in force.
    """
    with changed("compile_steps", enabled or context.compile_steps):
        yield
