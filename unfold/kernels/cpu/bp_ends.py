"""A frame's LLRs on their way into a decoder and out of it."""

from typing import Any

import numpy as np

from unfold.kernels.cpu.runtime import Array, inner
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    clamp,
    exp,
    load,
    load_some,
    log,
    store,
    store_some,
    to_bits,
    where,
)


@inner
def _counted(given: Vector, limit: float, unit: float) -> Vector:
    """What an input counts for. In fixed point, that is a whole number of steps, `unit` of which make an LLR of 1."""
    bounded = clamp(given, -1.5 * limit, 1.5 * limit)
    return ((bounded * unit + 12582912.0) - 12582912.0) * (1 / unit) if unit else bounded


@inner
def enter(llr: Array, line: Array, form: Any) -> bool:
    """Fill `line` with the inputs: as ratios, in steps, or as they are. Says whether all are numbers."""
    ratios, limit, unit = form
    sound = 0xFFFF
    for bit in range(0, len(llr), LANES):
        given = load_some(llr, bit, len(llr) - bit)
        sound &= to_bits(given < 1.0) | to_bits(given > 0.0)
        counted = _counted(given, limit, unit)
        store(line, bit, exp(counted) if ratios else counted * unit if unit else counted)
    return sound == 0xFFFF


@inner
def leave(llr: Array, line: Array, out: Array, form: Any, with_input: bool) -> None:
    """The posteriors, from the totals in `line`, or from those less the inputs."""
    ratios, limit, unit = form
    for bit in range(0, len(llr), LANES):
        given = load_some(llr, bit, len(llr) - bit)
        values = load(line, bit)
        counted = _counted(given, limit, unit)
        values = log(clamp(values, 1e-37, 1e37)) if ratios else values * (1 / unit) if unit else values
        values = clamp(values - counted if with_input else values, -4 * limit, 4 * limit)
        store_some(
            out, bit, len(llr) - bit, values + where((counted + values) * counted > 0.0, given, counted)
        )


@inner
def copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    for index in range(count):
        target[np.uint64(to + index)] = source[np.uint64(start + index)]
