"""The one place that chooses between a PyTorch function and its twins, in Numba and in Triton."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from unfold.core.errors import SettingError, suggest
from unfold.core.learnables import Learnable
from unfold.core.tensors import on_host

Backend = Literal["auto", "torch", "numba", "triton"]
"""The name of a backend; `use_backend` says what each does."""

P = ParamSpec("P")
R = TypeVar("R")

_NAMES = get_args(Backend)
_SINGLE = (torch.float32, torch.complex64)
_backend: ContextVar[Backend] = ContextVar("backend", default="auto")
rehearsing: ContextVar[bool] = ContextVar(
    "rehearsing", default=False
)  # Triton kernels are noted, and not run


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
    token = _backend.set(_backend.get() if backend == "auto" else backend)
    try:
        yield
    finally:
        _backend.reset(token)


def _obstacle(tensor: Tensor, gradients: bool = False) -> str | None:
    if tensor.requires_grad and not gradients and torch.is_grad_enabled():
        return "gives no gradients"
    if tensor.dtype not in _SINGLE and (tensor.is_floating_point() or tensor.is_complex()):
        return "computes only in float32"
    return None


def use_kernel(*tensors: Tensor, backend: Backend = "auto") -> bool:
    """Whether a Numba kernel should serve a call with these tensors."""
    if torch.compiler.is_compiling():
        return False
    if (backend := _backend.get() if backend == "auto" else backend) in ("torch", "triton"):
        return False
    for tensor in tensors:
        if obstacle := _obstacle(tensor) if on_host(tensor) else "runs only on the CPU":
            if backend == "numba":
                raise SettingError("backend", f"numba {obstacle}; use backend=auto or backend=torch")
            return False
    return True


@functools.cache
def load_kernel(module: str, name: str, package: str = "cpu") -> Callable[..., Any]:
    return getattr(importlib.import_module(f"unfold.kernels.{package}.{module}"), name)


@functools.cache
def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def use_triton(*tensors: Tensor, gradients: bool = False) -> bool:
    """Whether a Triton kernel could serve a call with these tensors. `gradients` says that it has a backward kernel."""
    if torch.compiler.is_compiling() or (backend := _backend.get()) in ("torch", "numba"):
        return False
    if backend == "triton" and not (
        has_triton() and (tensors[0].is_cuda or is_interpreting() or rehearsing.get())
    ):
        raise SettingError(
            "backend", "triton needs that package, and a GPU or TRITON_INTERPRET=1; use backend=auto"
        )
    device = tensors[0].device
    return (
        (device.type == "cuda" or backend == "triton")
        and has_triton()
        and all(
            type(each) in (Tensor, torch.nn.Parameter, FakeTensor) and each.device == device
            for each in tensors
        )
        and not any(_obstacle(each, gradients) or not each.numel() for each in tensors)
        and not any(map(torch._C._functorch.is_functorch_wrapped_tensor, tensors))
    )


def cuda_kernel(
    module: str, name: str, *tensors: Tensor, variant: Hashable = None, gradients: bool = False
) -> Callable[..., Any] | None:
    """A Triton twin, if it can serve these tensors and has matched PyTorch on their device."""
    if not use_triton(*tensors, gradients=gradients):
        return None
    from unfold.kernels import trust

    return load_kernel(module, name, "cuda") if trust.holds(name, tensors[0], variant) else None


def twin(
    cpu: str | None = None,
    cuda: str | None = None,
    *,
    gradients: bool = False,
    variant: Callable[..., Hashable] = lambda *_: None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Pair a PyTorch function with those of the same name and arguments in a module of `cpu`, and in one of `cuda`.

    `variant` gives, from the arguments, what selects the Triton kernel's binary.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def choose(*args: P.args, **kwargs: P.kwargs) -> R:
            name, tensors = (
                function.__name__,
                [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)],
            )
            if cpu and tensors and use_kernel(*tensors):
                return load_kernel(cpu, name)(*args, **kwargs)
            kernel = None
            if cuda and tensors and not kwargs:
                kernel = cuda_kernel(cuda, name, *tensors, variant=variant(*args), gradients=gradients)
            return (kernel or function)(*args, **kwargs)

        return choose

    return decorate


def fused(planes: int = 0) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give a function of tensors, learnables and numbers a Triton twin that is written from its own source.

    It may broadcast, index with integers and new axes, sum, and pad or shift along the last dimension. Its results are
    [batch, ..., columns]. The dimension that lies `planes` before their last is also spread over programs.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def choose(*args: P.args, **kwargs: P.kwargs) -> R:
            tensors = [
                each.raw if isinstance(each, Learnable) else each
                for each in args
                if isinstance(each, Tensor | Learnable)
            ]
            plain = all(
                type(each).forward is Learnable.forward for each in args if isinstance(each, Learnable)
            )
            if tensors and isinstance(args[0], Tensor) and plain and not kwargs and use_triton(*tensors):
                from unfold.kernels import trust

                plan = trust.planned(function, planes, args, tensors[0])
                if plan is not None:
                    return plan(*args)
            return function(*args, **kwargs)

        return choose

    return decorate
