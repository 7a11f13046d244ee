"""Finding the tensors inside a call's arguments and results, which may be records, modules and tuples."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from unfold.core.torch_internals import has_hooks, members

_CONSTANTS = (bool, int, float, str, type(None))


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Of a module, these are its parameters."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, nn.Module):
            for module in _with_descendants(value):
                found += [each for each in members(module)[0].values() if each is not None]
        elif isinstance(value, tuple | list):
            found += tensors_in(value)
        elif isinstance(value, dict):
            found += tensors_in(value.values())
        elif dataclasses.is_dataclass(value):
            found += tensors_in(vars(value).values())
    return found


def _with_descendants(module: nn.Module) -> list[nn.Module]:
    found = [module]
    for each in found:
        found += [child for child in members(each)[2].values() if child is not None]
    return found


def any_hooks(values: Iterable[Any], running: Any = None) -> bool:
    """Whether a kernel would skip a hook. Those of the module that is `running` fire outside the call."""
    return any(
        has_hooks(module) and module is not running
        for value in values
        if isinstance(value, nn.Module)
        for module in _with_descendants(value)
    )


class Node(NamedTuple):
    """A tensor, a tuple, a record or a module, without its tensors' values."""

    kind: type
    fields: tuple[tuple[Any, Any], ...] = ()


def flatten(value: Any, leaves: list[Any], leaf: type = Tensor) -> Any:
    """The structure of `value`, which can be hashed. Its tensors are appended to `leaves`."""
    fields: dict[Any, Any]
    if isinstance(value, leaf):
        leaves.append(value)
        return Node(Tensor)
    if isinstance(value, nn.Module):
        parameters, buffers, children = members(value)
        settings = {name: each for name, each in vars(value).items() if isinstance(each, _CONSTANTS)}
        fields = settings | parameters | buffers | children
    elif dataclasses.is_dataclass(value):
        fields = vars(value)
    elif isinstance(value, tuple):
        fields = dict(enumerate(value))
    else:
        return value
    return Node(type(value), tuple((name, flatten(each, leaves, leaf)) for name, each in fields.items()))


def unflatten(structure: Any, leaves: Iterator[Any]) -> Any:
    """The way back, with other leaves. No constructor runs, so they need not be tensors."""
    if not isinstance(structure, Node):
        return structure
    kind = structure.kind
    if kind is Tensor:
        return next(leaves)
    fields = {name: unflatten(each, leaves) for name, each in structure.fields}
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    value: Any = object.__new__(kind)
    if issubclass(kind, nn.Module):
        nn.Module.__init__(value)
        members(value)[2].update({name: each for name, each in fields.items() if isinstance(each, nn.Module)})
    vars(value).update(fields)
    return value
