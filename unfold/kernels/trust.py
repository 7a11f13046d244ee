"""A Triton kernel is used on a device only after it has matched its PyTorch twin there, on a small case."""

import contextvars
import importlib
import logging
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from unfold.core.errors import first_line
from unfold.kernels.dispatch import Backend, load_kernel, rehearsing, use_backend

logger = logging.getLogger(__name__)
Run = Callable[[], Sequence[Tensor]]
TOLERANCE = 2e-3  # of each value, and of its tensor's typical size
verdicts: dict[tuple[str, Hashable, torch.device], str | None] = {}  # None, or what was wrong
_lock, _on_trial = threading.RLock(), contextvars.ContextVar("on_trial", default="")


def difference(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> float:
    """The largest, beside the wanted value and its tensor's typical size. Flags and counts must be equal."""
    worst = 0.0
    for own, other in zip(found, wanted, strict=True):
        if own.shape != other.shape or own.dtype != other.dtype:
            return float("inf")
        if own.is_floating_point() or own.is_complex():
            size = other.abs() + other.abs().clamp_max(1e4).mean() + 1e-20
            worst = max(worst, float(((own - other).abs() / size).nan_to_num(float("inf")).max()))
        elif not torch.equal(own, other):
            return float("inf")
    return worst


def under(backend: Backend, run: Run, name: str = "", gradients: bool = True) -> Sequence[Tensor]:
    """With this backend alone, whatever the caller's settings, and with the kernel `name` taken on trust."""

    def inside() -> Sequence[Tensor]:
        _on_trial.set(name)
        with use_backend(backend), torch.set_grad_enabled(gradients):
            return [each.detach() for each in run()]

    return contextvars.Context().run(inside)


def _judge(name: str, variant: Hashable, device: torch.device, compare: Callable[[], float]) -> bool:
    with _lock:
        if (key := (name, variant, device)) not in verdicts:
            try:
                # Outside any checkpoint of the caller's, which would count the tensors that the case saves.
                with (
                    torch.inference_mode(False),
                    torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x),
                ):
                    gap = compare()
                verdicts[key] = None if gap <= TOLERANCE else f"differs from PyTorch by {gap:.2g}"
            except Exception as error:  # a compiler or a driver may raise anything
                verdicts[key] = f"fails ({type(error).__name__}: {first_line(error)})"
            if verdicts[key]:
                logger.warning(
                    "the kernel %s on %s %s, so PyTorch does its work; `unfold doctor` says more",
                    name,
                    device,
                    verdicts[key],
                )
        return verdicts[key] is None


def holds(name: str, like: Tensor, variant: Hashable = None) -> bool:
    """For a kernel that has a case. `variant` is whatever selects another binary, such as the bits of a symbol."""
    if isinstance(like, FakeTensor) or rehearsing.get() or _on_trial.get() == name:
        return True

    def compare() -> float:
        # The cases call the twins, which lie in the packages above this one.
        run = importlib.import_module("unfold.receivers.kernel_cases").CASES[name](like.device, 3, variant)
        return difference(under("triton", run, name), under("torch", run))

    return _judge(name, variant, like.device, compare)


def planned(function: Callable[..., Any], planes: int, arguments: Sequence[Any], like: Tensor) -> Any:
    """The kernel written from `function`, if it matches that on random values laid out as the `arguments` are."""
    try:
        plan = load_kernel("fused", "plan", "cuda")(function, planes, arguments)
    except Exception as error:  # such as a Triton that does not load
        failure = error
        _judge(function.__name__, None, like.device, lambda: _raise(failure))
        return None

    def compare() -> float:
        generator = torch.Generator(like.device).manual_seed(0)

        def random(value: Any) -> Any:
            if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
                return value
            value = value.resolve_conj().resolve_neg()
            span = 1 + sum(
                (size - 1) * stride for size, stride in zip(value.shape, value.stride(), strict=True)
            )
            draws = torch.rand(span, dtype=value.dtype, device=value.device, generator=generator)
            return (2 * draws - (1 + 1j) if value.is_complex() else 0.1 + 0.5 * draws).as_strided(
                value.shape, value.stride()
            )

        values = list(map(random, arguments))
        with torch.no_grad(), use_backend("torch"):
            found, wanted = plan(*values), function(*values)
        return difference(*([each] if isinstance(each, Tensor) else each for each in (found, wanted)))

    sound = plan and (
        isinstance(like, FakeTensor)
        or rehearsing.get()
        or _judge(function.__name__, id(plan.kernel), like.device, compare)
    )
    return plan if sound else None


def _raise(error: Exception) -> float:
    raise error
