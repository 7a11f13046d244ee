"""Unrolling a layer over iterations, with or without sharing its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.aliases import RenamedMembers
from unfold.core.checks import Iterations, checked
from unfold.core.parts import is_plain


@dataclass(frozen=True)
class Unrolling:
    """Which iterations have parameters of their own. By default all share one set.

    Attributes:
        per_layer: whether each layer of a pass has.
        passes: how many turbo iterations have; later ones reuse the last.
    """

    per_layer: bool = False
    passes: int = 1


class LayerStack(RenamedMembers, nn.Module):
    """The layers of each turbo iteration, with or without shared parameters.

    Some learnables do nothing just after a cold start. A layer class lists them for the first layers of a pass
    in `idle_when_cold`, and in `idle_at_first` those that also need the decoder's feedback to matter. Where
    such a layer is not shared, they stay frozen.

    Args:
        make_layer: makes one layer, from no arguments.
        layers: of each turbo iteration. It is kept as `depth`.
        unrolling: which of them have parameters of their own.
        warm_start: whether a pass continues from the one before, so that only the first starts cold.
        primed: whether a cold pass starts from an estimate. It then goes by the layer's `idle_when_primed` instead.
    """

    @checked
    def __init__(
        self,
        make_layer: Callable[[], nn.Module],
        layers: Iterations,
        unrolling: Unrolling,
        warm_start: bool,
        primed: bool = False,
    ) -> None:
        super().__init__()
        self.depth = layers
        width = layers if unrolling.per_layer else 1
        rows = [[make_layer() for _ in range(width)] for _ in range(unrolling.passes)]
        self.passes = nn.ModuleList(nn.ModuleList(row) for row in rows)
        for turn, row in enumerate(rows if width == layers else []):
            first = turn == 0 and len(rows) > 1
            cold = first or not warm_start
            tables = (
                {"idle_when_primed": cold} if primed else {"idle_when_cold": cold, "idle_at_first": first}
            )
            for table, applies in tables.items():
                for layer, names in zip(row, getattr(row[0], table, ()) if applies else (), strict=False):
                    for name in names:
                        getattr(layer, name).idle = True

    def layer(self, turn: int, index: int) -> Any:
        """Layer `index` of turbo iteration `turn`, both counted from 0."""
        row: Any = for_turn(self.passes, turn)
        return row[min(index, len(row) - 1)]

    def is_plain(self, kind: type[nn.Module]) -> bool:
        """Whether every layer is exactly of the class `kind` and has no hooks, so that a kernel may stand in."""
        return all(is_plain(layer, kind) for row in self.passes for layer in row.children())

    def learnable_values(self, turn: int) -> dict[str, Tensor]:
        """The values of the learnables of turbo iteration `turn` by name, [depth] each."""
        layers = for_turn(self.passes, turn)
        return {
            name: torch.stack([layer.get_submodule(name)() for layer in layers]).expand(self.depth)
            for name, _ in layers[0].named_children()
        }

    def learnable_table(self, turn: int) -> Tensor:
        """The `learnable_values` of `turn` as [depth, learnables], in the order in which a layer defines them."""
        return torch.stack(list(self.learnable_values(turn).values()), 1)


def for_turn(modules: nn.ModuleList, turn: int) -> Any:
    """The module of a turbo iteration; the last one serves all that follow."""
    return modules[min(turn, len(modules) - 1)]
