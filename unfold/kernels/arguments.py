"""Finding the tensors inside a call's arguments and results, which may be records, modules and tuples."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch import Tensor, nn

from unfold.core.torch_internals import members, parameters_of

_CONSTANTS = (bool, int, float, str, type(None))


def tensors_in(values: Iterable[Any], hooked: list[nn.Module] | None = None) -> list[Tensor]:
    """Of a module, these are its parameters. The modules on the way that have hooks are appended to `hooked`."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, nn.Module):
            found += parameters_of(value, hooked)
        elif isinstance(value, _CONSTANTS):
            continue
        elif isinstance(value, tuple | list):
            found += tensors_in(value, hooked)
        elif isinstance(value, dict):
            found += tensors_in(value.values(), hooked)
        elif dataclasses.is_dataclass(value):
            found += tensors_in(vars(value).values(), hooked)
    return found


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
    if not issubclass(kind, nn.Module):
        vars(value).update(fields)
        return value
    nn.Module.__init__(value)
    _, buffers, children = members(value)
    for name, each in fields.items():
        home = (
            children
            if isinstance(each, nn.Module)
            else vars(value)
            if isinstance(each, _CONSTANTS)
            else buffers
        )
        home[name] = each
    return value
