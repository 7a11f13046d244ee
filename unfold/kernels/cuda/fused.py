"""A Triton kernel written from a PyTorch function of broadcast arithmetic and small sums.

A program takes one entry of the first dimension and of the one that `planes` names, and a tile of the last. Sizes and
strides are constants of the source, except for the first size, which is the batch.
"""

import functools
import hashlib
import itertools
import linecache
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from unfold.core.learnables import Learnable
from unfold.kernels.cuda import runtime
from unfold.kernels.cuda.tracing import Index, Lazy, Parts, Source

_TILE, _LONGEST_ROW, _MOST_LINES = 128, 4096, 3000
Form = tuple[
    tuple[int, ...], tuple[int, ...], torch.dtype, Callable[[Any], Any] | None
]  # shape, strides, type, a learnable's map


def _access(name: str, index: Index, strides: Sequence[int], paired: bool) -> tuple[list[str], str]:
    """The addresses of an entry's parts, and their mask."""
    terms = [
        f"{place} * {stride * (1 + paired)}"
        for place, stride in zip(index, strides, strict=True)
        if place and stride
    ]
    address = " + ".join([name, *terms])
    masks = [f"in{term.split()[0][1:]}" for term in terms if term[0] == "c"]
    return [address, f"{address} + 1"][: 1 + paired], "".join(masks)


def _loaded(source: Source, name: str, form: Form) -> Any:
    shape, strides, dtype, value_of = form

    def entry(index: Index) -> Parts:
        addresses, mask = _access(name, index, strides, dtype.is_complex)
        return tuple(
            source.let(f"tl.load({each}{mask and f', {mask}, 1'}).to(tl.float32)") for each in addresses
        )

    lazy = Lazy(source, shape, dtype.is_complex, entry)
    return lazy if value_of is None else lambda: value_of(lazy)


@functools.cache
def _compiled(text: str, name: str) -> Any:
    path = f"<unfold {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(text), None, text.splitlines(True), path  # where Triton looks for the source
    names = {"__name__": __name__, "tl": tl} | {
        each: getattr(runtime, each) for each in ("larger", "smaller", "cosine")
    }
    exec(compile(text, path, "exec"), names)
    return runtime.kernel(names[name])


@dataclass(frozen=True)
class Plan:
    kernel: Any
    outputs: list[tuple[tuple[int, ...], torch.dtype]]
    single: bool
    programs: int
    warps: int

    def __call__(self, *arguments: Any) -> Any:
        inputs = [each.resolve_conj().resolve_neg() for each in tensors_of(arguments)]
        outputs = tuple(inputs[0].new_empty(shape, dtype=dtype) for shape, dtype in self.outputs)
        runtime.launch(self.kernel, self.programs, *inputs, *outputs, warps=self.warps)
        return outputs[0] if self.single else outputs


def tensors_of(arguments: Sequence[Any]) -> list[Tensor]:
    return [
        each.raw if isinstance(each, Learnable) else each
        for each in arguments
        if isinstance(each, Tensor | Learnable)
    ]


def _stores(source: Source, results: Sequence[Lazy], planes: int) -> list[str]:
    lines = []
    for number, result in enumerate(results):
        shape = result.shape
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        places: list[Sequence[int | str]] = [range(size) for size in shape[:-1]]
        for axis, name in ((0, "row"), *[(-planes, "plane")] * bool(planes)):
            places[axis] = [name if len(places[axis]) > 1 else 0]
        head = result.head or result
        width, spare = head.shape[-1], shape[-1] - head.shape[-1]
        for outer in itertools.product(*places):
            index: Index = (*outer, source.column(width))
            stores = [(f"out{number}", index, head.at(index))]
            if spare:
                start = f"out{number} + {width * (1 + result.paired)}"
                stores.append((start, (*outer, source.column(spare)), ("0.0",) * (1 + result.paired)))
            for name, index, parts in stores:
                addresses, mask = _access(name, index, strides, result.paired)
                lines += [
                    f"tl.store({each}, {part}, {mask or None})"
                    for each, part in zip(addresses, parts, strict=True)
                ]
    return lines


@functools.lru_cache(1024)
def _plan(function: Callable[..., Any], planes: int, forms: tuple[Any, ...]) -> Plan | None:
    source, names = Source(), [f"x{place}" for place, form in enumerate(forms) if isinstance(form, tuple)]
    found = function(
        *(
            _loaded(source, f"x{place}", form) if isinstance(form, tuple) else form
            for place, form in enumerate(forms)
        )
    )
    results = [found] if isinstance(found, Lazy) else found
    stores, width = _stores(source, results, planes), max(source.widths, default=1)
    if len(source.names) > _MOST_LINES or (
        width > _LONGEST_ROW if source.reduces else len(source.widths) > 1
    ):
        return None
    tiles, count = (
        1 if source.reduces else triton.cdiv(width, _TILE),
        max(each.shape[-1 - planes] for each in results) if planes else 1,
    )
    lines = [
        "program = tl.program_id(0).to(tl.int64)",
        f"row, plane = program // {tiles * count}, program // {tiles} % {count}",
    ]
    for own in sorted(source.widths):
        span = f"tl.arange(0, {triton.next_power_of_2(own) if source.reduces else _TILE})"
        lines += [f"c{own} = program % {tiles} * {_TILE} + {span}", f"in{own} = c{own} < {own}"]
    lines += [*(f"{name} = {expression}" for expression, name in source.names.items()), *stores]
    names += [f"out{number}" for number in range(len(results))]
    text = f"def {function.__name__}({', '.join(names)}):\n" + "".join(f"    {line}\n" for line in lines)
    return Plan(
        _compiled(text, function.__name__),
        [(each.shape, torch.complex64 if each.paired else torch.float32) for each in results],
        isinstance(found, Lazy),
        max(each.shape[0] for each in results) * count * tiles,
        min(16, max(1, triton.next_power_of_2(width) // 64)) if source.reduces else _TILE // 32,
    )


def plan(function: Callable[..., Any], planes: int, arguments: Sequence[Any]) -> Plan | None:
    """None if the rows are too long, or the sums too many, for one kernel."""

    def form(value: Any) -> Any:
        if not isinstance(value, Tensor | Learnable):
            return value
        tensor = tensors_of([value])[0].resolve_conj().resolve_neg()
        return (
            tuple(tensor.shape),
            tensor.stride(),
            tensor.dtype,
            value.value_of if isinstance(value, Learnable) else None,
        )

    return _plan(function, planes, tuple(map(form, arguments)))
