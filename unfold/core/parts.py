"""Calling a part of a receiver, which may be any module of the user's."""

import functools
import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfold.core.context import context
from unfold.core.errors import SettingError
from unfold.core.torch_internals import has_hooks

PARTS = ("equalizer", "estimator", "detector", "decoder", "constellation")


def is_builtin(module: nn.Module) -> bool:
    """Whether its class is one of this package's. A user's subclass is not."""
    return type(module).__module__.startswith("unfold.")


def is_plain(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether it is exactly of the class `kind` and has no forward hooks, so that a shortcut may stand in."""
    return type(module) is kind and not has_hooks(module)


def call_part(name: str, module: nn.Module, *tensors: Tensor) -> Any:
    """`module(*tensors)` under the autocast of the receiver's caller, with its results in the first tensor's precision.

    It must give a tensor or a number, or a tuple of them. `name` is its role, for messages.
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
        if isinstance(result, int | float):
            return first.real.new_full((), result)
        if not isinstance(result, Tensor) or not (result.is_floating_point() or result.is_complex()):
            found = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise SettingError(name, f"{type(module).__name__} must give floating-point tensors, got {found}")
        is_double = first.dtype in (torch.float64, torch.complex128)
        if result.is_complex():
            return result.to(torch.complex128 if is_double else torch.complex64)
        return result.to(torch.float64 if is_double else torch.float32)

    return tuple(map(restored, results)) if isinstance(results, tuple | list) else restored(results)


def _keys(module: nn.Module) -> set[str]:
    """The arguments that a built-in module and those within it were built from."""
    kinds = {kind for each in module.modules() if is_builtin(each) for kind in type(each).__mro__}
    makers = [vars(kind)["__init__"] for kind in kinds - {nn.Module, object} if "__init__" in vars(kind)]
    return {name for maker in makers for name in inspect.signature(maker).parameters}


class StrictModule(nn.Module):
    """Once built, a module of this package refuses an assignment that would change nothing.

    That is one to a part or a constructor's argument which it does not keep, or to one of the names in `fixed`.
    """

    fixed: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" not in vars(cls) or not cls.__module__.startswith("unfold."):
            return
        build = cls.__init__

        @functools.wraps(build)
        def build_and_mark(self: Any, *arguments: Any, **keywords: Any) -> None:
            build(self, *arguments, **keywords)
            vars(self)["_built"] = is_builtin(self) and type(self).__init__ is build_and_mark

        cls.__init__ = build_and_mark  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_built") and not name.startswith("_"):
            self._refuse_if_idle(name)
        super().__setattr__(name, value)

    def _refuse_if_idle(self, name: str) -> None:
        kind = type(self).__name__
        if name in self.fixed:
            raise SettingError(name, f"is fixed once a {kind} is built; build another")
        if hasattr(self, name) or not (name in PARTS or name in _keys(self)):
            return
        holders = (
            path for path, each in self.named_modules() if name in (*vars(each), *dict(each.named_children()))
        )
        holder = next(holders, None)
        advice = f"; it belongs to its .{holder}" if holder else "" if name in PARTS else "; build another"
        raise SettingError(name, f"a {kind} has none to assign{advice}")
