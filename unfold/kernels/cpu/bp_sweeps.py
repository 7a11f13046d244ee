"""One BP iteration on 16 frames at once, a frame in each lane.

`graph` is (check_start, edge_bit, bit_start, bit_edge): the edges of each check and the edges of each bit.
`memory` is (channel, total, extrinsic, message, scratch, signs); entry i of an array starts at 16·i.
Lanes in which `fresh` is negative hold a new frame, and read their old messages as neutral.
"""

import math
from typing import Any

import numpy as np

from unfold.kernels.cpu.runtime import Array, inner
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    absolute,
    clamp,
    exp,
    exponent,
    flip,
    if_negative,
    load,
    log,
    maximum,
    minimum,
    negate,
    power_of_two,
    prefetch,
    splat,
    store,
    to_bits,
    where,
)

SUM_PRODUCT_LIMIT = 20.0
MIN_SUM_LIMIT = 1e4
LEAST_ERROR = 1 / (1 + math.exp(SUM_PRODUCT_LIMIT))
_LARGEST_EXTRINSIC = math.exp(4 * SUM_PRODUCT_LIMIT)
LARGEST_TOTAL = math.exp(3 * SUM_PRODUCT_LIMIT)
_AHEAD = 24  # edges


@inner
def _look_ahead(values: Array, places: Array, index: int) -> None:
    """A long code outgrows the cache, and the processor cannot guess which entries come next."""
    prefetch(values, places[np.uint64(min(index + _AHEAD, len(places) - 1))] * LANES)


@inner
def odd(a: Vector, b: Vector) -> Vector:
    """The probability of exactly one of two independent events."""
    return a * (1.0 - 2.0 * b) + b


@inner
def _sign_bits(total: Vector, neutral: float) -> int:
    """Lanes that favour a one, and above them the lanes that favour neither value."""
    negative = to_bits(total < neutral)
    return negative | ((negative | to_bits(total > neutral)) ^ 0xFFFF) << LANES


@inner
def ratio_sweep(graph: Any, memory: Any, fresh: Any, want_signs: bool, layered: bool) -> None:
    """Sum-product on likelihood ratios: exact, with no exp or log."""
    check_start, edge_bit, bit_start, bit_edge = graph
    channel, total, extrinsic, message, scratch, signs = memory
    for check in range(len(check_start) - 1):
        first, last = check_start[check], check_start[check + 1]
        before, parity, slot = splat(0.0), splat(1.0), 0
        for edge in range(first, last):
            _look_ahead(total, edge_bit, edge)
            belief = load(total, edge_bit[edge] * LANES)
            old = if_negative(fresh, 1.0, load(message, edge * LANES))
            sign, error = belief - old, minimum(belief, old) / (belief + old)
            store(scratch, slot, flip(error, sign))
            store(scratch, slot + LANES, before)
            before, parity = odd(before, error), flip(parity, sign)
            slot += 2 * LANES
        after = splat(0.0)
        while slot > 0:
            slot -= 2 * LANES
            signed = load(scratch, slot)
            wrong = maximum(odd(load(scratch, slot + LANES), after), LEAST_ERROR)
            right, sign = 1.0 - wrong, flip(signed, parity)
            upper, lower = if_negative(sign, wrong, right), if_negative(sign, right, wrong)
            place = first + (slot >> 5)
            if layered:
                old = if_negative(fresh, 1.0, load(message, place * LANES))
                at = edge_bit[np.uint64(place)] * LANES
                belief = load(total, at)
                updated = clamp(belief * (upper / (lower * old)), 1 / LARGEST_TOTAL, LARGEST_TOTAL)
                store(total, at, updated)
                store(message, place * LANES, old * (updated / belief))  # only what the total took
            else:
                store(message, place * LANES, upper / lower)
            after = odd(after, absolute(signed))
    if layered:
        for bit in range(len(signs) if want_signs else 0):
            signs[bit] = _sign_bits(load(total, bit * LANES), 1.0)
        return
    for bit in range(len(bit_start) - 1):
        first, last = bit_start[bit], bit_start[bit + 1]
        product = splat(1.0)
        if last - first <= 4:
            for step in range(4):  # a fixed count, which unrolls without a remainder loop
                if first + step < last:
                    _look_ahead(message, bit_edge, first + step)
                    product *= load(message, bit_edge[np.uint64(first + step)] * LANES)
        else:  # five ratios can overflow float32, so carry the exponent apart
            carried = splat(0.0)
            for edge in range(first, last):
                _look_ahead(message, bit_edge, edge)
                product *= load(message, bit_edge[edge] * LANES)
                if (last - edge) & 3 == 1:
                    whole = exponent(product)
                    product *= power_of_two(negate(whole))
                    carried += whole
            product *= power_of_two(clamp(carried, -120.0, 120.0))
            product = clamp(product, 1 / _LARGEST_EXTRINSIC, _LARGEST_EXTRINSIC)
        belief = clamp(product * load(channel, bit * LANES), 1 / LARGEST_TOTAL, LARGEST_TOTAL)
        store(total, bit * LANES, belief)
        if want_signs:
            store(extrinsic, bit * LANES, product)
            signs[bit] = _sign_bits(belief, 1.0)


@inner
def sum_product_sizes(scratch: Array, end: int) -> None:
    """From each slot's incoming LLR (vector 0), the size of its outgoing one (vector 1)."""
    before = splat(0.0)
    for slot in range(0, end, 3 * LANES):
        odds = exp(negate(absolute(load(scratch, slot))))
        error = odds / (1.0 + odds)
        store(scratch, slot + LANES, before)
        store(scratch, slot + 2 * LANES, error)
        before = odd(before, error)
    after = splat(0.0)
    for slot in range(end - 3 * LANES, -1, -3 * LANES):
        wrong = maximum(odd(load(scratch, slot + LANES), after), LEAST_ERROR)
        store(scratch, slot + LANES, log((1.0 - wrong) / wrong))
        after = odd(after, load(scratch, slot + 2 * LANES))


@inner
def llr_sweep(
    graph: Any,
    memory: Any,
    fresh: Any,
    want_signs: bool,
    min_sum: bool,
    layered: bool,
    knobs: Any,
    layer: int,
) -> None:
    """Either rule on either schedule, on LLRs. `knobs` is (scale, offset, damping), with a row a layer."""
    check_start, edge_bit, bit_start, bit_edge = graph
    channel, total, _, message, scratch, signs = memory
    scales, offset, damping = knobs[0], knobs[1][layer], knobs[2][layer]
    largest = 3 * (MIN_SUM_LIMIT if min_sum else SUM_PRODUCT_LIMIT)
    per_edge, scale = scales.shape[1] > 1, scales[layer, 0]
    for check in range(len(check_start) - 1):
        first, last = check_start[check], check_start[check + 1]
        least, second, parity, slot = splat(MIN_SUM_LIMIT), splat(MIN_SUM_LIMIT), splat(1.0), 0
        for edge in range(first, last):
            _look_ahead(total, edge_bit, edge)
            old = if_negative(fresh, 0.0, load(message, edge * LANES))
            incoming = load(total, edge_bit[edge] * LANES) - old
            store(scratch, slot, incoming)
            parity = flip(parity, incoming)
            second = minimum(second, maximum(least, absolute(incoming)))
            least = minimum(least, absolute(incoming))
            slot += 3 * LANES
        if not min_sum:
            sum_product_sizes(scratch, slot)
        usual, rare, slot = maximum(least - offset, 0.0), maximum(second - offset, 0.0), 0
        for edge in range(first, last):
            incoming = load(scratch, slot)
            size = where(absolute(incoming) > least, usual, rare) if min_sum else load(scratch, slot + LANES)
            new = flip(size * parity, incoming) * (scales[layer, edge] if per_edge else scale)
            if damping != 1:
                old = if_negative(fresh, 0.0, load(message, edge * LANES))
                new = old + damping * (new - old)
            if layered:
                updated = clamp(incoming + new, -largest, largest)
                store(total, edge_bit[edge] * LANES, updated)
                new = updated - incoming
            store(message, edge * LANES, new)
            slot += 3 * LANES
    if not layered:
        for bit in range(len(bit_start) - 1):
            belief = load(channel, bit * LANES)
            for place in range(bit_start[bit], bit_start[bit + 1]):
                _look_ahead(message, bit_edge, place)
                belief += load(message, bit_edge[place] * LANES)
            store(total, bit * LANES, belief)
    if want_signs:
        for bit in range(len(signs)):
            signs[bit] = _sign_bits(load(total, bit * LANES), 0.0)


@inner
def failing_lanes(graph: Any, signs: Array, busy: int) -> int:
    """The lanes among `busy` with an unsatisfied check or an undecided bit."""
    check_start, edge_bit, _, _ = graph
    failing = 0
    for check in range(len(check_start) - 1):
        parity = 0
        for edge in range(check_start[check], check_start[check + 1]):
            parity ^= signs[edge_bit[edge]]
        failing |= parity & busy
        if failing == busy:
            return failing
    for bit in range(len(signs)):
        failing |= signs[bit] >> LANES
    return failing & busy
