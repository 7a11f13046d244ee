"""Recording a function's operations as a `Program`.

It runs twice, on two and on three frames: a size that differs between the runs is a multiple of the batch. Whatever
does not depend on the inputs is computed now, and like steps of `repeat` become a loop. `torch.export` alone would
unroll every iteration of every loop, which takes it many minutes for a turbo receiver.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.core.context import changed
from unfold.core.records import Record, tensors_of
from unfold.core.torch_internals import TorchDispatchMode, is_composite, version_of, without_dispatch_modes
from unfold.exporting import views
from unfold.exporting.loops import Series
from unfold.exporting.program import (
    Batch,
    Call,
    Loop,
    NotExportable,
    Program,
    Shape,
    Value,
    mapped,
)

aten = torch.ops.aten
_COPIES = {"alias", "clone", "detach", "lift_fresh", "lift_fresh_copy", "contiguous"}
_FILLS = {"zeros", "ones", "full", "empty", "zero"}
_READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"}
_NO_NOTE: Any = None, (), ()
Rewrites = Callable[[Any], Callable[..., Any] | None]


def _among(values: Any) -> list[Tensor]:
    """The tensors among an operation's arguments or results."""
    if isinstance(values, list | tuple):
        return [tensor for each in values for tensor in _among(each)]
    return [values] if isinstance(values, Tensor) else []


def is_understood(operation: Any) -> bool:
    """Whether a program never holds this operation, since it is noted in other terms or refused."""
    name = operation.overloadpacket.__name__
    return name in (*_COPIES, *views.RESHAPES, *_READS) or _changes(name) or _fills(name)


def _changes(name: str) -> bool:
    return name.endswith("_") and not name.endswith("__")


def _fills(name: str) -> bool:
    return name.removeprefix("new_").removesuffix("_like") in _FILLS


def _only_reshapes(source: Tensor, view: Tensor) -> bool:
    places = [(each.numel(), each.storage_offset()) for each in (source, view)]
    return places[0] == places[1] and source.is_contiguous() and view.is_contiguous()


def _copy(tensor: Tensor) -> Tensor:
    with without_dispatch_modes():
        return tensor.detach().resolve_conj().resolve_neg().clone(memory_format=torch.contiguous_format)


def _result_at(place: int, operation: Any, args: Any, kwargs: Any) -> Tensor:
    return _among(operation(*args, **kwargs))[place]


def _out_of_place(operation: Any) -> Any:
    packet = getattr(aten, _schema(operation)[0][:-1])
    overloads = [getattr(packet, each) for each in packet.overloads()]
    types = [each.type for each in operation._schema.arguments]
    return next(each for each in overloads if [one.type for one in each._schema.arguments] == types)


def _with_tensors(state: Record, tensors: Sequence[Tensor]) -> Record:
    rest = iter(tensors)
    return state.map(lambda _: next(rest))


@functools.cache
def _schema(operation: Any) -> tuple[str, dict[str, Any]]:
    """Its name, and its arguments with their defaults."""
    arguments = operation._schema.arguments
    return operation.overloadpacket.__name__, {each.name: each.default_value for each in arguments}


_is_composite = functools.cache(is_composite)  # such an operation comes here whole only from inside a rewrite


class _StaysInPyTorch(TorchFunctionMode):
    """Values that leave as arrays or lists would come back as constants."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.numpy, Tensor.tolist, Tensor.__array__) and hasattr(args[0], "_varies"):
            raise NotExportable(f"a value that depends on the samples leaves PyTorch ({function.__name__})")
        return function(*args, **kwargs or {})


class _Run(TorchDispatchMode):
    """Notes each operation, with its numbers and its results' shapes."""

    def __init__(self, rewrites: Rewrites) -> None:
        super().__init__()
        self.rewrites, self.notes = rewrites, list[Any]()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for stale in filter(views.is_stale, _among(args)):
            with self:
                views.refresh(stale)
        varies = any(hasattr(each, "_varies") for each in _among(args))
        if varies and (
            rewrite := operation.decompose if _is_composite(operation) else self.rewrites(operation)
        ):
            with self:
                if (result := rewrite(*args, **kwargs or {})) is not NotImplemented:
                    return result
        name, defaults = _schema(operation)
        arguments = defaults | dict(zip(defaults, args, strict=False)) | (kwargs or {})
        result = self.call(operation, arguments, lambda: operation(*args, **kwargs or {}))
        for tensor in _among(result) if varies else ():
            tensor._varies = True  # type: ignore[attr-defined]
        for place, view in enumerate(_among(result) if operation.is_view else ()):
            take = functools.partial(_result_at, place, operation, args, kwargs or {})
            views.note_view(view, name, arguments, take)
        if _changes(name) and torch.Tag.inplace_view not in operation.tags:
            with self:
                views.note_write(args[0])
        return result

    def call(self, operation: Any, arguments: dict[str, Any], compute: Callable[[], Any]) -> Any:
        result = compute()
        numbers = [
            mapped(each, lambda one: None if isinstance(one, Tensor) else one) for each in arguments.values()
        ]
        self.notes.append((operation, numbers, [each.shape for each in _among(result)]))
        return result

    def fresh(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Copies that stand for inputs, of the program or of a loop."""
        copies = [_copy(each) for each in tensors]
        for each in copies:
            each._varies = True  # type: ignore[attr-defined]
        return copies

    def loop(self, step: Callable[..., Any], held: Tensor, state: Record, count: int, times: int) -> Record:
        """`count` steps, each of which stands for so many `times` itself."""
        for index in range(count):
            held, *rest = self.fresh([held, *tensors_of(state)])
            held, state = step(index, held, _with_tensors(state, rest))
        return _with_tensors(state, self.fresh([*tensors_of(state)])) if count else state

    @contextmanager
    def recording(self) -> Iterator[None]:
        with changed("recorder", self), torch.no_grad(), self:
            yield


def _either(of_two: Any, of_three: Any) -> Any:
    if isinstance(of_three, list | tuple):
        return tuple(map(_either, of_two, of_three))
    if isinstance(of_three, Tensor) or of_two == of_three or of_two != of_two:
        return of_three
    if not isinstance(of_three, int) or 3 * of_two != 2 * of_three:
        raise NotExportable("it uses the number of frames for more than a size")
    return Batch(of_three // 3)


def _plain(argument: Any) -> Any:
    """With the type, since 1 equals 1.0 and True."""
    return mapped(argument, lambda each: each.own if isinstance(each, Value) else (type(each), each))


class _Recorder(_Run):
    """The second run, which follows the `notes` of the first. A tensor that depends on the inputs has `_value`."""

    def __init__(self, rewrites: Rewrites, notes: list[Any], inputs: list[Value]) -> None:
        super().__init__(rewrites)
        self.earlier, self.programs = iter(notes), [Program(inputs)]
        self.done: list[dict[Any, list[Value]]] = [{}]  # in each open program, the results of each call
        self.reshaped: dict[Value, Value] = {}
        self.constants: dict[Any, Value] = {}
        self.seen: dict[tuple[int, int], tuple[Tensor, Value]] = {}

    def value(self, tensor: Any) -> Any:
        if not isinstance(tensor, Tensor):
            return tensor
        if hasattr(tensor, "_value"):
            return tensor._value.own
        if (key := (id(tensor), version_of(tensor))) not in self.seen:
            with without_dispatch_modes():
                own = _copy(tensor)
                content = (
                    own.dtype,
                    own.shape,
                    hashlib.sha256(own.flatten().view(torch.uint8).numpy().data).digest(),
                )
            self.seen[key] = (
                tensor,
                self.constants.setdefault(content, Value(own.dtype, tuple(own.shape), own)),
            )
        return self.seen[key][1]

    def add(
        self, operation: Any, arguments: dict[str, Any], forms: list[Any], single: bool = True
    ) -> list[Value]:
        key = operation, *map(_plain, arguments.values())
        for done in self.done:
            if key in done:
                return done[key]
        self.done[-1][key] = outputs = [Value(*form) for form in forms]
        self.programs[-1].steps.append(Call(operation, arguments, outputs, single))
        return outputs

    def _shaped(self, name: str, source: Value, shape: Shape) -> Value:
        if name == "reshape":
            source = self.reshaped.get(source, source).own
        if source.shape == shape:
            return source
        key = "shape" if name == "reshape" else "size"
        result = self.add(getattr(aten, name).default, {"self": source, key: shape}, [(source.dtype, shape)])[
            0
        ]
        if name == "reshape":
            self.reshaped[result] = source
        return result

    def call(self, operation: Any, arguments: dict[str, Any], compute: Callable[[], Any]) -> Any:
        earlier, numbers, shapes = next(self.earlier, _NO_NOTE)
        name = _schema(operation)[0]
        if earlier is not operation:
            raise NotExportable(f"its operations change with the batch, at {name}")
        traced = any(hasattr(each, "_value") for each in _among(list(arguments.values())))
        if (traced and name in _READS) or torch.Tag.nondeterministic_seeded in operation.tags:
            raise NotExportable(
                f"it draws random numbers, or its steps depend on the samples' values ({name})"
            )
        changes = _changes(name)
        target = self.value(arguments["self"]) if changes and traced else None
        result = compute()
        tensors = _among(result)
        forms = [
            (each.dtype, _either(shape, each.shape)) for shape, each in zip(shapes, tensors, strict=True)
        ]
        if not tensors or not (traced or any(isinstance(size, Batch) for form in forms for size in form[1])):
            return result
        given = {
            key: mapped(_either(number, each), self.value)
            for number, (key, each) in zip(numbers, arguments.items(), strict=True)
        }
        if name == "as_strided" and _only_reshapes(arguments["self"], result):
            name = "reshape"
        if changes:
            name = name[:-1]
            given["self"] = target
            operation = _out_of_place(operation)
        for tensor, value in zip(tensors, self._results(operation, name, given, forms, result), strict=True):
            tensor._value = value  # type: ignore[attr-defined]
        return result

    def _results(
        self, operation: Any, name: str, given: dict[str, Any], forms: list[Any], result: Any
    ) -> list[Value]:
        source, (dtype, shape) = given.get("self"), forms[0]
        unchanged = isinstance(source, Value) and (source.dtype, source.shape) == forms[0]
        if name in _COPIES or (unchanged and name in ("slice", "_to_copy")):
            return [source]  # type: ignore[list-item]
        if _fills(name):
            fill = torch.full((), given.get("fill_value", "ones" in name), dtype=dtype)
            if not any(isinstance(size, Batch) for size in shape):
                return [self.value(fill.expand(shape))]
            return [self._shaped("expand", self.value(fill), shape)]
        if isinstance(source, Value) and source.dtype == dtype and name in (*views.RESHAPES, "expand"):
            return [self._shaped("expand" if name == "expand" else "reshape", source, shape)]
        if name == "_to_copy":
            operation, given = aten._to_copy.default, {"self": source, "dtype": dtype}
        return self.add(operation, given, forms, isinstance(result, Tensor))

    def _renewed(self, tensors: list[Tensor]) -> tuple[list[Tensor], list[Value]]:
        copies, values = (
            self.fresh(tensors),
            [Value(each.dtype, each.shape) for each in map(self.value, tensors)],
        )
        for copy, value in zip(copies, values, strict=True):
            copy._value = value  # type: ignore[attr-defined]
        return copies, values

    def loop(self, step: Callable[..., Any], held: Tensor, state: Record, count: int, times: int) -> Record:
        tensors, found = [held, *tensors_of(state)], list[Series]()
        for index in range(count):
            first = [self.value(each) for each in tensors]
            (held, *rest), inputs = self._renewed(tensors)
            self.programs.append(Program(inputs))
            self.done.append({})
            held, state = step(index, held, _with_tensors(state, rest))
            body, tensors = self.programs.pop(), [held, *tensors_of(state)]
            self.done.pop()
            body.outputs = [self.value(each) for each in tensors]
            tensors, outputs = self._renewed(tensors)
            series = Series.of(Loop(first, body, outputs, times))
            if not (found and found[-1].joins(series)):
                found.append(series)
        with without_dispatch_modes():
            self.programs[-1].steps += [each for series in found for each in series.steps()]
        return _with_tensors(state, tensors[1:]) if count else state


def record(
    function: Callable[..., Mapping[str, Tensor]], examples: Sequence[Tensor], rewrites: Rewrites
) -> tuple[Program, list[str]]:
    """The program and its outputs' names. `examples` hold three frames. `rewrites` may replace an operation."""
    first = _Run(rewrites)
    inputs = first.fresh([each[:2] for each in examples])
    with first.recording(), _StaysInPyTorch():
        function(*inputs)
    inputs, values = (
        first.fresh(examples),
        [Value(each.dtype, (Batch(1), *each.shape[1:])) for each in examples],
    )
    second = _Recorder(rewrites, first.notes, values)
    for tensor, value in zip(inputs, values, strict=True):
        tensor._value = value  # type: ignore[attr-defined]
    with second.recording(), _StaysInPyTorch():
        results = function(*inputs)
    program = second.programs[0]
    program.outputs = [second.value(each) for each in results.values()]
    return program, list(results)
