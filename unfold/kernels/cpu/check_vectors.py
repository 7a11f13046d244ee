"""One update of a vector of checks that share no bit.

`route` is (sources, offsets, targets), with an entry for each edge: its bits' totals are read at source +
(offset + `at`) mod `size`, and on the layered schedule written at target + `at`.
Its messages lie at edge·`pitch` + `at`. `place` is (first edge, last edge, at, size, pitch), and
`memory` is (totals, messages, scratch).
"""

from typing import Any

import numpy as np

from unfold.kernels.cpu import wholes
from unfold.kernels.cpu.bp_sweeps import (
    LARGEST_TOTAL,
    LEAST_ERROR,
    MIN_SUM_LIMIT,
    SUM_PRODUCT_LIMIT,
    odd,
    sum_product_sizes,
)
from unfold.kernels.cpu.runtime import Array, inner
from unfold.kernels.cpu.simd import (
    LANES,
    absolute,
    clamp,
    flip,
    if_negative,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)


@inner
def source_of(route: Any, edge: int, at: int, size: int) -> int:
    turned = route[1][np.uint64(edge)] + at
    return route[0][np.uint64(edge)] + (turned - size if turned >= size else turned)


@inner
def ratio_checks(route: Any, place: Any, memory: Any, layered: bool) -> None:
    """Sum-product on likelihood ratios. A layered message is kept as its inverse, which saves a division."""
    (first, last, at, size, pitch), (totals, messages, scratch) = place, memory
    before, parity, slot = splat(0.0), splat(1.0), 0
    for edge in range(first, last):
        belief, old = load(totals, source_of(route, edge, at, size)), load(messages, edge * pitch + at)
        if layered:
            belief, old = belief * old, splat(1.0)
            store(scratch, slot + 2 * LANES, belief)
        sign, error = belief - old, minimum(belief, old) / (belief + old)
        store(scratch, slot, flip(error, sign))
        store(scratch, slot + LANES, before)
        before, parity = odd(before, error), flip(parity, sign)
        slot += 3 * LANES
    after = splat(0.0)
    for edge in range(last - 1, first - 1, -1):
        slot -= 3 * LANES
        signed = load(scratch, slot)
        wrong = maximum(odd(load(scratch, slot + LANES), after), LEAST_ERROR)
        right, sign = 1.0 - wrong, flip(signed, parity)
        new = if_negative(sign, wrong, right) / if_negative(sign, right, wrong)
        if layered:
            incoming = load(scratch, slot + 2 * LANES)
            updated = clamp(incoming * new, 1 / LARGEST_TOTAL, LARGEST_TOTAL)
            store(totals, route[2][np.uint64(edge)] + at, updated)
            new = incoming / updated  # only what the total took
        store(messages, edge * pitch + at, new)
        after = odd(after, absolute(signed))


@inner
def llr_checks(route: Any, place: Any, memory: Any, layered: bool, min_sum: bool, knobs: Array) -> None:
    """Either rule on LLRs. `knobs` holds the scale, the offset and the damping."""
    (first, last, at, size, pitch), (totals, messages, scratch) = place, memory
    scale, offset, damping = knobs[0], knobs[1], knobs[2]
    least, second, parity, slot = splat(MIN_SUM_LIMIT), splat(MIN_SUM_LIMIT), splat(scale), 0
    for edge in range(first, last):
        incoming = load(totals, source_of(route, edge, at, size)) - load(messages, edge * pitch + at)
        store(scratch, slot, incoming)
        parity, second = flip(parity, incoming), minimum(second, maximum(least, absolute(incoming)))
        least = minimum(least, absolute(incoming))
        slot += 3 * LANES
    if not min_sum:
        sum_product_sizes(scratch, slot)
    usual, rare, slot = maximum(least - offset, 0.0), maximum(second - offset, 0.0), 0
    largest = 3 * (MIN_SUM_LIMIT if min_sum else SUM_PRODUCT_LIMIT)
    for edge in range(first, last):
        incoming = load(scratch, slot)
        strength = where(absolute(incoming) > least, usual, rare) if min_sum else load(scratch, slot + LANES)
        new = flip(strength * parity, incoming)
        if damping != 1:
            new += (load(messages, edge * pitch + at) - new) * (1 - damping)
        if layered:
            updated = clamp(incoming + new, -largest, largest)
            store(totals, route[2][np.uint64(edge)] + at, updated)
            new = updated - incoming
        store(messages, edge * pitch + at, new)
        slot += 3 * LANES


@inner
def whole_checks(route: Any, place: Any, memory: Any, kept: Any, limit: int, scale: int, offset: int) -> None:
    """Layered min-sum in whole numbers. Lanes in which the vector `kept` is zero read their old messages as zero."""
    (first, last, at, size, pitch), (totals, messages, scratch) = place, memory
    lanes, least, parity = wholes.BYTES // totals.itemsize, wholes.filled(kept, limit), wholes.filled(kept, 0)
    second = least
    for edge in range(first, last):
        old = wholes.both(wholes.get(messages, edge * pitch + at), kept)
        incoming = wholes.minus(wholes.get(totals, source_of(route, edge, at, size)), old)
        wholes.put(scratch, (edge - first) * lanes, incoming)
        strength, parity = wholes.flip(incoming, incoming), wholes.xor(parity, incoming)
        second, least = wholes.least(second, wholes.most(least, strength)), wholes.least(least, strength)
    usual = wholes.flip(wholes.scaled(wholes.most(wholes.minus(least, offset), 0), scale), parity)
    rare = wholes.flip(wholes.scaled(wholes.most(wholes.minus(second, offset), 0), scale), parity)
    for edge in range(first, last):
        incoming = wholes.get(scratch, (edge - first) * lanes)
        new = wholes.flip(wholes.if_above(wholes.flip(incoming, incoming), least, usual, rare), incoming)
        updated = wholes.most(wholes.least(wholes.plus(incoming, new), 3 * limit), -3 * limit)
        wholes.put(totals, route[2][np.uint64(edge)] + at, updated)
        wholes.put(messages, edge * pitch + at, wholes.minus(updated, incoming))
