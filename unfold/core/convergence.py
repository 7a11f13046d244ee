"""Iterating until each frame has converged, independently of the others in its batch."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from unfold.core.context import context
from unfold.core.records import Record, tensors_of
from unfold.core.tensors import on_host

Given = TypeVar("Given", bound=Record)
State = TypeVar("State", bound=Record)


def repeat(
    step: Callable[[int, Tensor, State], tuple[Tensor, State]],
    held: Tensor,
    state: State,
    count: int,
    alike: bool = False,
) -> State:
    """Apply `step(index, held, state)` `count` times. It must change nothing once all frames are `held`.

    In an exported program, steps of the same form become one loop, which then ends. `alike` says that all steps
    are equal, so that only one is recorded.
    """
    if context.recorder is not None:
        return context.recorder.loop(step, held, state, *((1, count) if alike else (count, 1)))
    for index in range(count):
        held, state = step(index, held, state)
        if on_host(held) and held.all():
            break
    return state


def iterate_whole_batch(
    step: Callable[[int, State], State],
    state: State,
    count: int,
    converged: Callable[[State, State], Tensor] | None,
    held: Tensor | None = None,
    alike: bool = False,
) -> State:
    """`iterate` for a program: frames that have converged, or are `held` from the start, stay and keep their state."""

    def holding(index: int, held: Tensor, old: State) -> tuple[Tensor, State]:
        if converged is None:
            return held, step(index, old)
        new = step(index, old).unless(held, old)
        return held | converged(old, new), new

    if held is None or converged is None:
        first = next(tensors_of(state)) if held is None else held
        held = first.new_zeros(first.shape[0], dtype=torch.bool)
    return repeat(holding, held, state, count, alike)


def iterate(
    step: Callable[[int, Given, State], State],
    given: Given,
    state: State,
    count: int,
    converged: Callable[[State, State], Tensor] | None,
    alike: bool = False,
) -> State:
    """Apply `step(index, given, state)` `count` times, or for each frame until `converged(old, new)` holds.

    On the CPU, converged frames leave the batch, a quarter of it or more at a time. Elsewhere a mask holds
    them still, which gives the same result without waiting for the device. `alike` is as in `repeat`.
    """
    if context.recorder is not None:
        return iterate_whole_batch(
            lambda index, old: step(index, given, old),
            state,
            count,
            converged if count > 1 else None,
            None,
            alike,
        )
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


def in_turn(step: Callable[[int, State], State], state: State, count: int, alike: bool = False) -> State:
    """Apply `step(index, state)` `count` times, as a loop that an export keeps as one."""
    return iterate(lambda index, _, old: step(index, old), Record(), state, count, None, alike)
