"""What becomes of a batch's finished frames while the others iterate on.

They leave the batch, which saves their work. With fixed shapes they stay and keep their state, so that no operation
depends on the data. An export records the same as a loop of its own. Each frame's last result is the same.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from unfold.core.context import context
from unfold.core.convergence import iterate_whole_batch
from unfold.core.depth import current_depth
from unfold.core.records import Record
from unfold.core.tensors import on_host

State = TypeVar("State", bound=Record)
Results = TypeVar("Results", bound=Record)


@dataclass(frozen=True)
class Progress:
    """A batch after one iteration.

    Attributes:
        state: of the frames at work.
        frames: their indices in the whole batch, or None for all.
        ends: whether this is the last state of any of them.
        leaving: the rows for which it is, or None for all.
        early: which rows have finished before the last iteration, or None for none.
    """

    state: Any
    frames: Tensor | None = None
    ends: bool = False
    leaving: Tensor | None = None
    early: Tensor | None = None


def iterations(
    step: Callable[[int, State], State],
    state: State,
    count: int,
    finished: Callable[[State, State], Tensor] | None,
) -> Iterator[Progress]:
    """Apply `step(index, state)` `count` times, or for each frame until `finished(old, new)` holds."""
    frames: Tensor | None = None
    held: Tensor | None = None
    for index in range(count):
        old = state
        state = step(index, old) if held is None else step(index, old).unless(held, old)
        if index + 1 == count:
            break
        if context.recorder is not None:
            held = finished(old, state) if finished else None
            state = iterate_whole_batch(
                lambda later, new: step(later + 1, new), state, count - 1, finished, held
            )
            break
        if finished is None:
            yield Progress(state)
            continue
        done = finished(old, state)
        if current_depth().fixed_shapes:
            held = done if held is None else held | done
            yield Progress(state)
            continue
        staying = (~done).nonzero()[:, 0]  # the only wait for the device
        if len(staying) == len(done):
            yield Progress(state, frames)
            continue
        leaving = done.int().argsort(descending=True, stable=True)[: len(done) - len(staying)]
        yield Progress(state, frames, ends=True, leaving=leaving, early=done)
        if len(staying) == 0:
            return
        state = state.select(staying)
        frames = staying if frames is None else frames[staying]
    yield Progress(state, frames, ends=True, early=held)


def updated(
    results: Results,
    update: Callable[[State], dict[str, Tensor]],
    state: State,
    marked: Tensor,
    rows: Tensor | None,
) -> Results:
    """`results` with the fields that `update(state)` gives, in those of the `rows`, or of all, that are `marked`.

    Where the marks can be read without waiting, only those frames are computed.
    """
    if on_host(marked):
        rows = marked.nonzero()[:, 0] if rows is None else rows[marked[rows]]
    if rows is not None and len(rows) == 0:
        return results
    if rows is None or len(rows) == len(marked):
        fields = update(state)
    else:
        found = update(state.select(rows))
        fields = {name: getattr(results, name).index_copy(0, rows, new) for name, new in found.items()}
    changed = results.replace(**fields)
    return changed if on_host(marked) else results.unless(marked, changed)
