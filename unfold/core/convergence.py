"""Iterating until each frame has converged, independently of the others in its batch."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from unfold.core.records import Record
from unfold.core.tensors import on_host

Given = TypeVar("Given", bound=Record)
State = TypeVar("State", bound=Record)


def iterate(
    step: Callable[[int, Given, State], State],
    given: Given,
    state: State,
    count: int,
    converged: Callable[[State, State], Tensor] | None,
) -> State:
    """Apply `step(index, given, state)` `count` times, or for each frame until `converged(old, new)` holds.

    On the CPU, converged frames leave the batch, a quarter of it or more at a time. Elsewhere a mask holds
    them still, which gives the same result without waiting for the device.
    """
    held: Tensor | None = None
    frames: Tensor | None = None  # which of the original frames the batch holds
    finished: list[tuple[Tensor, State]] = []
    for index in range(count):
        old, state = state, step(index, given, state)
        if held is not None and frames is None:
            state = state.unless(held, old)
        if converged is None or (index == count - 1 and frames is None):
            continue
        with torch.no_grad():
            done = converged(old, state) | (index == count - 1)
        before, held = held, done if held is None else held | done
        if not on_host(done):
            continue
        if frames is None:
            if held.all():
                break
            frames = torch.arange(len(done))
        leaving = (done if before is None else done & ~before).nonzero()[:, 0]
        if len(leaving):
            finished.append((frames[leaving], state.select(leaving)))
        staying = (~held).nonzero()[:, 0]
        if len(staying) == 0:
            places, states = zip(*finished, strict=True)
            return states[0].join(*states[1:]).select(torch.cat(places).argsort())
        if 4 * len(staying) <= 3 * len(held):
            given, state, frames, held = given.select(staying), state.select(staying), frames[staying], None
    return state
