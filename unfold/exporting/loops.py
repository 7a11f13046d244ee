"""Making loops of the recorded steps of `repeat`."""

from dataclasses import dataclass, field
from typing import Any

import torch

from unfold.exporting.program import (
    Call,
    Loop,
    NotExportable,
    Program,
    Value,
    prune,
    replace_constants,
    signature,
)

aten = torch.ops.aten


def _keeps_its_form(body: Program) -> bool:
    forms = [[(each.dtype, each.shape) for each in values] for values in (body.inputs, body.outputs)]
    return forms[0] == forms[1]


@dataclass
class Series:
    """Steps that differ at most in their constants, as layers with weights of their own do."""

    loop: Loop
    form: list[Any]
    constants: list[list[Value]] = field(default_factory=list)

    @classmethod
    def of(cls, loop: Loop) -> "Series":
        prune(loop.body)
        found: list[Value] = []
        replace_constants(loop.body, lambda each: found.append(each) or each)  # type: ignore[func-returns-value]
        return cls(loop, signature(loop.body, {}), [found])

    def joins(self, later: "Series") -> bool:
        """Take in the next step, if that is of the same form."""
        if later.form != self.form or not _keeps_its_form(self.loop.body):
            return False
        self.loop.count, self.loop.outputs = self.loop.count + 1, later.loop.outputs
        self.constants += later.constants
        return True

    def _look_up_constants(self) -> None:
        """Each constant that changes becomes a table, with a row for each run of the body."""
        loop, columns = self.loop, zip(*self.constants, strict=True)
        rows: dict[tuple[Value, ...], Value] = {}
        steps: list[Call | Loop] = []

        def looked_up(first: Value) -> Value:
            if len(set(column := next(columns))) > 1 and column not in rows:
                table = torch.stack([each.constant for each in column])
                row, rows[column] = Value(first.dtype, (1, *first.shape)), Value(first.dtype, first.shape)
                source = {
                    "self": Value(first.dtype, tuple(table.shape), table),
                    "dim": 0,
                    "index": loop.counter,
                }
                steps.append(Call(aten.index_select.default, source, [row]))
                steps.append(Call(aten.reshape.default, {"self": row, "shape": first.shape}, [rows[column]]))
            return rows.get(column, first)

        replace_constants(loop.body, looked_up)
        loop.body.steps[:0] = steps

    def steps(self) -> list[Call | Loop]:
        """The loop, or for a single step its body."""
        loop, body = self.loop, self.loop.body
        if loop.count == 1:
            for value, same in zip([*body.inputs, *loop.outputs], [*loop.first, *body.outputs], strict=True):
                value.same = same
            return body.steps
        if not _keeps_its_form(body):
            raise NotExportable("the state of one of its loops changes its shape")
        self._look_up_constants()
        for place in reversed(range(1, len(body.inputs))):
            if body.outputs[place].own is body.inputs[place]:  # the loop leaves it alone
                body.inputs.pop(place).same = loop.outputs.pop(place).same = loop.first.pop(place)
                del body.outputs[place]
        return [loop]
