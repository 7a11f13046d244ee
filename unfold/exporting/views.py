"""Writing into a view, as in `out[:, k] = x`, for a program whose values never change.

The write gives the viewed tensor a new value, and its other views are then taken afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.exporting.program import NotExportable

RESHAPES = {"view", "_unsafe_view", "reshape", "_reshape_alias", "squeeze", "unsqueeze"}


@dataclass
class View:
    """How a tensor was taken from its `source`, and after how many `writes` to their memory."""

    source: Tensor
    name: str
    arguments: dict[str, Any]
    take: Callable[[], Tensor]
    writes: int

    def put_back(self, changed: Tensor) -> Tensor:
        """The source with the `changed` view in it."""
        source, given = self.source, self.arguments
        if self.name in (*RESHAPES, "alias", "detach"):
            return changed.reshape(source.shape)
        if self.name == "view_as_real":
            return torch.view_as_complex(changed.contiguous())
        if self.name == "transpose":
            return changed.transpose(given["dim0"], given["dim1"])
        if self.name not in ("select", "slice"):
            if not {"_value", "_varies"} & vars(changed).keys():
                return source  # a constant, which is read from its memory
            raise NotExportable(f"it writes into a view made by {self.name}; make a new tensor instead")
        if changed.shape == source.shape:
            return changed
        places = torch.arange(source.shape[dim := given["dim"]])
        if self.name == "select":
            return source.index_copy(dim, places[given["index"]][None], changed.unsqueeze(dim))
        return source.index_copy(dim, places[given["start"] : given["end"] : given["step"]], changed)


def _owner(tensor: Any) -> Any:
    while hasattr(tensor, "_view"):
        tensor = tensor._view.source
    return tensor


def _writes(tensor: Tensor) -> int:
    return getattr(_owner(tensor), "_writes", 0)


def _becomes(tensor: Tensor, new: Tensor) -> None:
    vars(tensor).update({key: value for key, value in vars(new).items() if key in ("_value", "_varies")})


def note_view(view: Any, name: str, arguments: dict[str, Any], take: Callable[[], Tensor]) -> None:
    source = next(iter(arguments.values()))
    if view is not source:
        view._view = View(source, name, arguments, take, _writes(source))


def is_stale(tensor: Any) -> bool:
    return hasattr(tensor, "_view") and tensor._view.writes != _writes(tensor)


def refresh(view: Any) -> None:
    _becomes(view, view._view.take())
    view._view.writes = _writes(view)


def note_write(target: Any) -> None:
    """Pass the new value of `target` on to the tensors that it views."""
    chain = [target]
    while hasattr(chain[-1], "_view"):
        view = chain[-1]._view
        _becomes(view.source, view.put_back(chain[-1]))
        chain.append(view.source)
    *views, owner = chain
    owner._writes = _writes(owner) + 1
    for each in views:
        each._view.writes = owner._writes
