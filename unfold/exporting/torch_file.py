"""A program as a `torch.export` file."""

import operator
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from unfold.core.torch_internals import members
from unfold.exporting.program import Batch, Call, Loop, Program, Value, mapped, outside_values

aten = torch.ops.aten


class _Graph:
    """One program as a module. Its first input tells the batch size."""

    def __init__(self, inputs: Sequence[Value], names: Sequence[str] = ()) -> None:
        self.root, self.graph, self.sizes = nn.Module(), fx.Graph(), dict[int, fx.Node]()
        self.nodes = {
            value: self.graph.placeholder(names[place] if names else f"input_{place}")
            for place, value in enumerate(inputs)
        }
        self.frames = inputs[0]

    def call(self, function: Any, *arguments: Any, **options: Any) -> fx.Node:
        return self.graph.call_function(function, arguments, options)

    def attribute(self, content: Tensor | nn.Module) -> fx.Node:
        name = f"part_{sum(map(len, members(self.root)))}"
        setattr(self.root, name, nn.Buffer(content) if isinstance(content, Tensor) else content)
        return self.graph.get_attr(name)

    def node(self, each: Any) -> Any:
        if isinstance(each, Batch):
            if each.times not in self.sizes:
                self.sizes[each.times] = (
                    self.call(aten.sym_size.int, self.nodes[self.frames], 0)
                    if each.times == 1
                    else self.call(operator.mul, self.node(Batch(1)), each.times)
                )
            return self.sizes[each.times]
        if not isinstance(each, Value):
            return each
        if (value := each.own) not in self.nodes:
            assert value.constant is not None
            self.nodes[value] = self.attribute(value.constant)
        return self.nodes[value]

    def dense(self, value: Value) -> fx.Node:
        """A copy in the usual layout: a loop's values must keep their strides, and share no memory."""
        return self.call(aten.clone.default, self.node(value), memory_format=torch.contiguous_format)

    def run(self, program: Program) -> None:
        for step in program.steps:
            result = self._call(step) if isinstance(step, Call) else self._loop(step)
            if isinstance(step, Call) and step.single:
                self.nodes[step.outputs[0]] = result
            else:
                self.nodes |= {
                    each: self.call(operator.getitem, result, i) for i, each in enumerate(step.outputs)
                }

    def _call(self, step: Call) -> fx.Node:
        arguments, options = [], {}
        for each in step.operation._schema.arguments:
            given = mapped(step.arguments.get(each.name), self.node)
            given = list(given) if isinstance(given, tuple) else given
            if not each.kwarg_only:
                arguments.append(given)
            elif given is not None and given != each.default_value:
                options[each.name] = given
        if step.operation is aten.view_as_real.default:
            arguments = [self.call(aten.resolve_conj.default, *arguments)]
        if step.operation is aten.view_as_complex.default:
            arguments = [self.call(aten.contiguous.default, *arguments)]
        return self.call(step.operation, *arguments, **options)

    def _loop(self, loop: Loop) -> fx.Node:
        """PyTorch's loop takes all that its body uses as inputs. The counter comes last of those that it carries."""
        counter = loop.counter
        outside = [
            each for each in dict.fromkeys([self.frames, *outside_values(loop.body)]) if each is not counter
        ]
        condition, body = (_Graph([*loop.body.inputs, counter, *outside]) for _ in range(2))
        body.frames = self.frames
        body.run(loop.body)
        results = [*map(body.dense, loop.body.outputs), body.call(aten.add.Tensor, body.nodes[counter], 1)]
        finished = condition.call(aten.all.default, condition.nodes[loop.body.inputs[0]])
        goes_on = condition.call(
            aten.logical_and.default,
            condition.call(aten.logical_not.default, finished),
            condition.call(
                aten.all.default, condition.call(aten.lt.Scalar, condition.nodes[counter], loop.count)
            ),
        )
        zero = self.call(aten.new_zeros.default, self.nodes[self.frames], [1], dtype=torch.int64)
        return self.call(
            torch.ops.higher_order.while_loop,
            self.attribute(condition.module(goes_on)),
            self.attribute(body.module(tuple(results))),
            (*map(self.dense, loop.first), zero),
            tuple(self.dense(each) for each in outside),
        )

    def module(self, results: Any) -> fx.GraphModule:
        self.graph.output(results)
        return fx.GraphModule(self.root, self.graph)


def write(program: Program, inputs: dict[str, Tensor], outputs: Sequence[str], path: Path) -> None:
    """`inputs` are examples of two or more frames. The outputs are a tuple."""
    graph = _Graph(program.inputs, list(inputs))
    graph.run(program)
    module, frames = graph.module(tuple(map(graph.node, program.outputs))), torch.export.Dim("frames", min=1)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        exported = torch.export.export(
            module, tuple(inputs.values()), dynamic_shapes=[{0: frames}] * len(inputs), strict=False
        )
    for part in exported.graph_module.modules():
        for node in part.graph.nodes:  # these name the writer's files, and take most of the room
            for key in ("stack_trace", "nn_module_stack", "source_fn_stack", "from_node", "torch_fn"):
                node.meta.pop(key, None)
    with path.open("wb") as file:
        torch.export.save(exported, file)


def load(path: Path) -> Callable[[dict[str, Tensor]], Sequence[Tensor]]:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        module = torch.export.load(file).module()
    return lambda inputs: module(*inputs.values())


def rewrite(operation: Any) -> None:
    """The format holds every operation as it is."""
