"""A receiver as a list of PyTorch's operations, for any batch size, from which both file formats are written."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.core.errors import UnfoldError


class NotExportable(UnfoldError):
    """A function does what no fixed program can."""


@dataclass(frozen=True)
class Batch:
    """A size of so many times the number of frames."""

    times: int


Shape = tuple[int | Batch, ...]


@dataclass(eq=False)
class Value:
    """A tensor of the program. One that turns out to be another names it as `same`."""

    dtype: torch.dtype
    shape: Shape
    constant: Tensor | None = None
    same: "Value | None" = None

    @property
    def own(self) -> "Value":
        return self if self.same is None else self.same.own


@dataclass(eq=False)
class Call:
    """`arguments` are all that the operation's schema has, by name. `single` says that it gives no tuple."""

    operation: Any
    arguments: dict[str, Any]
    outputs: list[Value]
    single: bool = True


@dataclass(eq=False)
class Loop:
    """Runs `body` up to `count` times, and no more once its first value is all true.

    The body's inputs start as `first`. It may also use any value from outside, and the `counter` of its runs.
    """

    first: list[Value]
    body: "Program"
    outputs: list[Value]
    count: int = 1
    counter: Value = field(default_factory=lambda: Value(torch.int64, (1,)))


@dataclass(eq=False)
class Program:
    inputs: list[Value]
    steps: list[Call | Loop] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)

    def size(self) -> int:
        return sum(1 if isinstance(step, Call) else 1 + step.body.size() for step in self.steps)


def mapped(argument: Any, function: Callable[[Any], Any]) -> Any:
    """`function` of an argument, or of each entry of one that is a list."""
    return tuple(map(function, argument)) if isinstance(argument, list | tuple) else function(argument)


def values_in(call: Call) -> Iterator[Value]:
    for argument in call.arguments.values():
        for each in argument if isinstance(argument, tuple) else (argument,):
            if isinstance(each, Value):
                yield each.own


def signature(program: Program, numbers: dict[Value, int]) -> list[Any]:
    """Equal for programs that differ only in the values of their constants."""

    def declare(values: list[Value]) -> list[Any]:
        numbers.update({value: len(numbers) + index for index, value in enumerate(values)})
        return [(value.dtype, value.shape) for value in values]

    def known(each: Any) -> Any:
        if not isinstance(each, Value):
            return type(each), each
        value = each.own
        return numbers.get(value, value) if value.constant is None else (value.dtype, value.shape)

    found = [declare(program.inputs)]
    for step in program.steps:
        if isinstance(step, Call):
            found.append([step.operation, *(mapped(each, known) for each in step.arguments.values())])
        else:
            declare([step.counter])
            found.append([step.count, mapped(step.first, known), signature(step.body, numbers)])
        declare(step.outputs)
    return [*found, mapped(program.outputs, known)]


def replace_constants(program: Program, function: Callable[[Value], Value]) -> None:
    """Put `function` of a constant in each place where one is used. Equal signatures have these in the same order."""

    def new(each: Any) -> Any:
        return function(each.own) if isinstance(each, Value) and each.own.constant is not None else each

    for step in program.steps:
        if isinstance(step, Call):
            step.arguments = {name: mapped(each, new) for name, each in step.arguments.items()}
        else:
            step.first = list(map(new, step.first))
            replace_constants(step.body, function)
    program.outputs = list(map(new, program.outputs))


def _needed(program: Program, wanted: set[Value], remove: bool) -> set[Value]:
    """All values that the `wanted` ones depend on. With `remove`, the steps that give none of them go."""
    needed, kept = set(wanted), []
    for step in reversed(program.steps):
        if needed.isdisjoint(step.outputs):
            continue
        kept.append(step)
        needed.update(values_in(step) if isinstance(step, Call) else _needed_by_loop(step, needed, remove))
    if remove:
        program.steps = kept[::-1]
    return needed


def _needed_by_loop(loop: Loop, wanted: set[Value], remove: bool) -> set[Value]:
    body, places, more = (
        loop.body,
        set[int](),
        {0, *(i for i, each in enumerate(loop.outputs) if each in wanted)},
    )
    while more != places:
        places = more
        inside = _needed(body, {body.outputs[place].own for place in places}, False)
        more = places | {place for place, each in enumerate(body.inputs) if each in inside}
    needed = inside | {loop.first[place].own for place in places}
    if remove:
        for values in (loop.first, loop.outputs, body.inputs, body.outputs):
            values[:] = [values[place] for place in sorted(places)]
        prune(body)
    return needed


def prune(program: Program) -> set[Value]:
    """Remove whatever the outputs do not depend on. Gives the values that they do."""
    return _needed(program, {each.own for each in program.outputs}, True)


def outside_values(program: Program) -> list[Value]:
    """Those that it uses, and neither takes nor makes."""
    used: list[Value] = []
    made = set(program.inputs)
    for step in program.steps:
        used += values_in(step) if isinstance(step, Call) else [*step.first, *outside_values(step.body)]
        made.update(step.outputs if isinstance(step, Call) else [*step.outputs, step.counter])
    return [
        each for each in dict.fromkeys(each.own for each in [*used, *program.outputs]) if each not in made
    ]
