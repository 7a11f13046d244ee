"""Iterating until each frame has converged, independently of the others in its batch."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from unfold.core.records import Record
from unfold.core.tensors import on_host

State = TypeVar("State", bound=Record)


def iterate(
    step: Callable[[int, State], State],
    state: State,
    count: int,
    converged: Callable[[State, State], Tensor] | None,
) -> State:
    """Apply `step(index, state)` `count` times, or for each frame until `converged(old, new)` holds.

    On the CPU, converged frames leave the batch. Elsewhere they are held by a mask, which gives the same
    result without waiting for the device.
    """
    held: Tensor | None = None
    results: list[State] = []
    places: list[Tensor] = []
    active: Tensor | None = None
    for index in range(count):
        old, state = state, step(index, state)
        if held is not None:
            state = state.unless(held, old)
        if converged is None or index == count - 1:
            continue
        with torch.no_grad():
            done = converged(old, state)
        if not on_host(done):
            held = done if held is None else held | done
        elif done.all():
            break
        elif done.any():
            active = torch.arange(len(done)) if active is None else active
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            results.append(state.select(leaving))
            places.append(active[leaving])
            state, active = state.select(staying), active[staying]
    if active is None:
        return state
    return state.join(*results).select(torch.cat([active, *places]).argsort())
