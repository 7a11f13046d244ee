"""Calling a part of a receiver, which may be any module of the user's."""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.context import context
from unfold.core.errors import SettingError


def is_builtin(module: nn.Module) -> bool:
    """Whether its class is one of this package's. A user's subclass is not."""
    return type(module).__module__.startswith("unfold.")


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_plain(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether it is exactly of the class `kind` and has no forward hooks, so that a shortcut may stand in."""
    return type(module) is kind and not has_hooks(module)


def call_part(name: str, module: nn.Module, *tensors: Tensor) -> Any:
    """`module(*tensors)` under the autocast of the receiver's caller, with its results in the first tensor's precision.

    It must give a tensor or a tuple of them. `name` is its role, for messages.
    """
    if is_builtin(module):
        return module(*tensors)
    first = tensors[0]
    reduced = dict(context.autocast).get(first.device.type)
    if reduced is None:
        results = module(*tensors)
    else:
        with torch.autocast(first.device.type, reduced):
            results = module(*tensors)

    def restored(result: Any) -> Tensor:
        if not isinstance(result, Tensor) or not (result.is_floating_point() or result.is_complex()):
            found = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise SettingError(name, f"{type(module).__name__} must give floating-point tensors, got {found}")
        is_double = first.dtype in (torch.float64, torch.complex128)
        if result.is_complex():
            return result.to(torch.complex128 if is_double else torch.complex64)
        return result.to(torch.float64 if is_double else torch.float32)

    return tuple(map(restored, results)) if isinstance(results, tuple | list) else restored(results)
