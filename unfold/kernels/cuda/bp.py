"""Twin of `BPDecoder`'s stack of layers, in one launch. A program decodes a frame, and ends when its checks hold.

Its threads share the frame's totals through global memory, so a barrier ends each group of checks.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.check_rules import error_of, odd, sign_of, size_of
from unfold.kernels.cuda.runtime import dense, kernel, launch

_BLOCK = 256


@triton.jit
def _bounded(value: tl.tensor, limit: tl.tensor) -> Any:
    return tl.minimum(tl.maximum(value, -limit), limit)


@triton.jit
def _update_checks(
    total: tl.tensor,
    messages: tl.tensor,
    scratch: tl.tensor,
    bits: tl.tensor,
    scales: tl.tensor,
    check: tl.tensor,
    degree: tl.tensor,
    checks: tl.tensor,
    per_edge: tl.tensor,
    offset: tl.tensor,
    damping: tl.tensor,
    limit: tl.tensor,
    MIN_SUM: tl.constexpr,
    LAYERED: tl.constexpr,
) -> None:
    before = degree.to(tl.float32) * 0
    after = before
    parity = before + 1
    least = before + limit
    second = before + limit
    slots = tl.max(degree, 0)
    for slot in range(slots):
        edge = slot * checks + check
        live = slot < degree
        value = tl.load(total + tl.load(bits + edge, live, 0), live, 1e30) - tl.load(
            messages + edge, live, 0.0
        )
        parity *= sign_of(value)
        if MIN_SUM:
            second = tl.minimum(second, tl.maximum(least, tl.abs(value)))
            least = tl.minimum(least, tl.abs(value))
        else:
            tl.store(scratch + edge, before, live)
            before = odd(before, error_of(value))
    tl.debug_barrier()
    for step in range(slots):
        edge = (slots - 1 - step) * checks + check
        live = slots - 1 - step < degree
        bit, old = tl.load(bits + edge, live, 0), tl.load(messages + edge, live, 0.0)
        value = tl.load(total + bit, live, 1e30) - old
        if MIN_SUM:
            size = tl.maximum(tl.where(tl.abs(value) > least, least, second) - offset, 0.0)
        else:
            size = size_of(odd(tl.load(scratch + edge, live, 0.0), after))
            after = odd(after, error_of(value))
        new = size * parity * sign_of(value) * tl.load(scales + edge * per_edge, live, 1.0)
        new += (old - new) * (1 - damping)
        if LAYERED:
            updated = _bounded(value + new, 3 * limit)
            tl.store(total + bit, updated, live)
            new = updated - value
        tl.store(messages + edge, new, live)


@triton.jit
def _add_messages(
    llr: tl.tensor,
    total: tl.tensor,
    messages: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    n: tl.tensor,
    limit: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    for first in range(0, n, BLOCK):
        bit = first + tl.arange(0, BLOCK)
        start = tl.load(starts + bit, bit < n, 0)
        degree = tl.load(starts + bit + 1, bit < n, 0) - start
        belief = _bounded(tl.load(llr + bit, bit < n, 0.0), 1.5 * limit)
        for slot in range(tl.max(degree, 0)):
            belief += tl.load(messages + tl.load(places + start + slot, slot < degree, 0), slot < degree, 0.0)
        tl.store(total + bit, belief, bit < n)


@triton.jit
def _faults(
    total: tl.tensor,
    bits: tl.tensor,
    degrees: tl.tensor,
    n: tl.tensor,
    checks: tl.tensor,
    BLOCK: tl.constexpr,
) -> Any:
    """1 if a check fails or a bit is undecided."""
    found = tl.zeros([BLOCK], tl.int32)
    for first in range(0, checks, BLOCK):
        check = first + tl.arange(0, BLOCK)
        degree = tl.load(degrees + check, check < checks, 0)
        parity = tl.zeros([BLOCK], tl.int32)
        for slot in range(tl.max(degree, 0)):
            value = tl.load(
                total + tl.load(bits + slot * checks + check, slot < degree, 0), slot < degree, 1.0
            )
            parity ^= (value < 0).to(tl.int32)
        found |= parity
    for first in range(0, n, BLOCK):
        bit = first + tl.arange(0, BLOCK)
        found |= (tl.load(total + bit, bit < n, 1.0) == 0).to(tl.int32)
    return tl.max(found, 0)


@kernel
def _decode(
    llr: tl.tensor,
    total: tl.tensor,
    messages: tl.tensor,
    scratch: tl.tensor,
    success: tl.tensor,
    used: tl.tensor,
    bits: tl.tensor,
    degrees: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    group_starts: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    dampings: tl.tensor,
    n: tl.tensor,
    checks: tl.tensor,
    edges: tl.tensor,
    groups: tl.tensor,
    layers: tl.tensor,
    per_edge: tl.tensor,
    iterations: tl.tensor,
    early_stop: tl.tensor,
    limit: tl.tensor,
    faint: tl.tensor,
    MIN_SUM: tl.constexpr,
    LAYERED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    frame = tl.program_id(0).to(tl.int64)
    llr = llr + frame * n
    total = total + frame * n
    messages = messages + frame * edges
    scratch = scratch + frame * edges
    _add_messages(llr, total, messages, starts, places, n, limit, BLOCK)
    tl.debug_barrier()
    iteration = iterations * 0
    faults = iterations * 0 + 1
    while (iteration < iterations) & (faults > 0):
        layer = iteration % layers
        own = scales + layer * (1 + per_edge * (edges - 1))
        offset = tl.load(offsets + layer)
        damping = tl.load(dampings + layer)
        for group in range(groups):
            end = tl.load(group_starts + group + 1)
            for first in range(tl.load(group_starts + group), end, BLOCK):
                check = first + tl.arange(0, BLOCK)
                degree = tl.load(degrees + check, check < end, 0)
                _update_checks(
                    total,
                    messages,
                    scratch,
                    bits,
                    own,
                    check,
                    degree,
                    checks,
                    per_edge,
                    offset,
                    damping,
                    limit,
                    MIN_SUM,
                    LAYERED,
                )
            tl.debug_barrier()
        if not LAYERED:
            _add_messages(llr, total, messages, starts, places, n, limit, BLOCK)
            tl.debug_barrier()
        iteration += 1
        if (early_stop > 0) | (iteration == iterations):
            faults = _faults(total, bits, degrees, n, checks, BLOCK)
            tl.debug_barrier()
    evidence = iterations * 0
    for first in range(0, n, BLOCK):
        bit = first + tl.arange(0, BLOCK)
        given = tl.load(llr + bit, bit < n, 0.0)
        counted = _bounded(given, 1.5 * limit)
        belief = counted + _bounded(tl.load(total + bit, bit < n, 0.0) - counted, 4 * limit)
        tl.store(
            total + bit,
            belief + tl.where((belief * counted > 0) | (given != given), given - counted, 0.0),
            bit < n,
        )
        faults += tl.max(((given != given) | ((bit < n) & (belief == 0))).to(tl.int32), 0)
        evidence += tl.max(((bit < n) & ((belief < 0) | (belief >= faint))).to(tl.int32), 0)
    tl.store(success + frame, (faults == 0) & (evidence > 0))
    tl.store(used + frame, iteration.to(tl.int64))


def propagate(decoder: Any, llr: Tensor, iterations: int) -> Any:
    if decoder.unit:  # fixed point
        return NotImplemented
    frames, n = llr.shape
    llr = dense(llr)
    graph = decoder.scheduled_graph()
    edges = graph.bits.numel()
    min_sum = decoder.rule == "min-sum"
    scale, offset, damping = map(torch.stack, zip(*(layer.values() for layer in decoder.layers), strict=True))
    posterior = torch.empty_like(llr)
    messages = llr.new_zeros(frames, edges)
    success = llr.new_empty(frames, dtype=torch.bool)
    used = llr.new_empty(frames, dtype=torch.int64)
    launch(
        _decode,
        frames,
        *(llr, posterior, messages, messages if min_sum else torch.empty_like(messages), success, used),
        *(graph.bits, graph.degrees, graph.bit_starts, graph.bit_places, graph.group_starts),
        *(scale, offset, damping),
        *(n, graph.bits.shape[1], edges, len(graph.groups), len(offset), scale.ndim > 1),
        *(iterations, decoder.stops_early(), float(decoder.limit), decoder.least_llr),
        warps=_BLOCK // 32,
        MIN_SUM=min_sum,
        LAYERED=graph.layered,
        BLOCK=_BLOCK,
    )
    return posterior, success, used
