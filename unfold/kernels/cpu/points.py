"""Twins of `unfold.modulation.constellation`, with 16 neighbouring symbols in the lanes."""

from typing import Any

import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    absolute,
    exp,
    load,
    load_complex,
    load_some,
    log,
    maximum,
    minimum,
    negate,
    splat,
    store,
    store_complex,
    store_some,
    where,
)


@inner
def _axis_moments(weights: Array, points: Array, axis: int) -> tuple[Vector, Vector, Vector]:
    """The mean's two parts and the variance of one axis's points, under `weights` that sum to one."""
    real = imaginary = spread = splat(0.0)
    for label in range(points.shape[1]):
        real += load(weights, label * LANES) * points[axis, label, 0]
        imaginary += load(weights, label * LANES) * points[axis, label, 1]
    for label in range(points.shape[1]):
        gap0, gap1 = real - points[axis, label, 0], imaginary - points[axis, label, 1]
        spread += load(weights, label * LANES) * (gap0 * gap0 + gap1 * gap1 + 1e-12)
    return real, imaginary, spread


@kernel
def _moments(first: int, end: int, size: int, data: Any, places: Array, points: Array) -> None:
    llr, mean, variance = data
    weights = scratch_memory(points.shape[1] * LANES)
    bits = places.size
    for row in range(first, end):
        for column in range(0, size, LANES):
            count = size - column
            total0 = splat(0.0)
            total1 = splat(0.0)
            spread = splat(0.0)
            for axis in range(len(places)):
                store(weights, 0, 1.0)
                for bit in range(places.shape[1]):
                    value = load_some(llr, (row * bits + places[axis, bit]) * size + column, count)
                    odds = exp(negate(minimum(absolute(value), 40.0)))
                    likely = 1.0 / (1.0 + odds)
                    zero = where(value < 0.0, odds * likely, likely)
                    one = where(value < 0.0, likely, odds * likely)
                    for label in range((1 << bit) - 1, -1, -1):
                        parent = load(weights, label * LANES)
                        parent = where(parent < 1e-18, 0.0, parent)  # denormal numbers are slow
                        store(weights, 2 * label * LANES, parent * zero)
                        store(weights, (2 * label + 1) * LANES, parent * one)
                real, imaginary, own = _axis_moments(weights, points, axis)
                total0, total1, spread = total0 + real, total1 + imaginary, spread + own
            store_complex(mean, row * size + column, count, total0, total1)
            store_some(variance, row * size + column, count, spread)


def _tables(places: Tensor, points: Tensor) -> tuple[Array, Array]:
    return flat(places).reshape(places.shape), flat(points).reshape(points.shape)


def point_moments(llr: Tensor, places: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    rows, _, size = llr.shape
    mean, variance = empty(rows, size, dtype=torch.complex64), empty(rows, size)
    data = flat(llr), flat(mean), flat(variance)
    launch(_moments, rows, size, data, *_tables(places, points), grain=1 + (1 << 14) // size)
    return mean, variance


@inner
def _bit_llr(metrics: Array, labels: int, mask: int) -> Vector:
    """log Σ exp over the labels without the bit `mask`, less that over those with it."""
    zero, one = load(metrics, 0), load(metrics, mask * LANES)
    mass_zero = mass_one = splat(1.0)
    for index in range(1, labels >> 1):
        label = index + (index & -mask)
        zero, mass_zero = _absorb(zero, mass_zero, load(metrics, label * LANES))
        one, mass_one = _absorb(one, mass_one, load(metrics, (label + mask) * LANES))
    ratio = mass_zero / mass_one
    return zero - one + log(ratio) + 0.0 * ratio  # the last term passes a NaN on


@inner
def _absorb(best: Vector, mass: Vector, metric: Vector) -> tuple[Vector, Vector]:
    share = exp(negate(absolute(metric - best))) + 0.0 * metric
    return maximum(best, metric), where(metric > best, mass * share + 1.0, mass + share)


@inner
def _fill_metrics(
    metrics: Array,
    seen: Any,
    llr: Array,
    start: int,
    size: int,
    count: int,
    places: Array,
    points: Array,
    axis: int,
) -> None:
    """The log posterior of one axis's labels. The symbols' first bits have their LLRs at `start`."""
    real, imaginary, weight = seen
    store(metrics, 0, 0.0)
    for bit in range(places.shape[1]):
        value = load_some(llr, start + places[axis, bit] * size, count)
        zero = minimum(value, 0.0)
        for label in range((1 << bit) - 1, -1, -1):
            parent = load(metrics, label * LANES)
            store(metrics, 2 * label * LANES, parent + zero)
            store(metrics, (2 * label + 1) * LANES, parent + (zero - value))
    for label in range(points.shape[1]):
        a, b = points[axis, label, 0], points[axis, label, 1]
        likelihood = 2.0 * (real * a + imaginary * b) - weight * (a * a + b * b)
        store(metrics, label * LANES, load(metrics, label * LANES) + likelihood)


@kernel
def _llrs(first: int, end: int, size: int, data: Any, places: Array, points: Array) -> None:
    linear, precision, llr, out = data
    labels = points.shape[1]
    bits = places.size
    metrics = scratch_memory(labels * LANES)
    for row in range(first, end):
        for column in range(0, size, LANES):
            count = size - column
            real, imaginary = load_complex(linear, row * size + column, count)
            weight = load_some(precision, row * size + column, count)
            for axis in range(len(places)):
                seen = real, imaginary, weight
                _fill_metrics(
                    metrics, seen, llr, row * bits * size + column, size, count, places, points, axis
                )
                for bit in range(places.shape[1]):
                    mask = labels >> (bit + 1)
                    start = (row * bits + places[axis, bit]) * size + column
                    posterior = _bit_llr(metrics, labels, mask)
                    store_some(out, start, count, posterior - load_some(llr, start, count))


def point_llrs(linear: Tensor, precision: Tensor, llr: Tensor, places: Tensor, points: Tensor) -> Tensor:
    rows, _, size = llr.shape
    out = empty(*llr.shape)
    data = flat(linear), flat(precision, (rows, size)), flat(llr), flat(out)
    launch(_llrs, rows, size, data, *_tables(places, points), grain=1 + (1 << 13) // size)
    return out


@inner
def _softmax(metrics: Array, labels: int) -> None:
    best = load(metrics, 0)
    for label in range(1, labels):
        best = maximum(best, load(metrics, label * LANES))
    total = splat(0.0)
    for label in range(labels):
        gap = load(metrics, label * LANES) - best
        weight = exp(maximum(gap, -40.0)) + 0.0 * gap  # the last term passes a NaN on
        store(metrics, label * LANES, weight)
        total += weight
    share = 1.0 / total
    for label in range(labels):
        store(metrics, label * LANES, load(metrics, label * LANES) * share)


@kernel
def _posterior(first: int, end: int, size: int, data: Any, places: Array, points: Array) -> None:
    linear, precision, llr, mean, variance = data
    metrics = scratch_memory(points.shape[1] * LANES)
    for row in range(first, end):
        for column in range(0, size, LANES):
            count = size - column
            place = row * size + column
            real, imaginary = load_complex(linear, place, count)
            seen = real, imaginary, load_some(precision, place, count)
            total0 = total1 = spread = splat(0.0)
            for axis in range(len(places)):
                _fill_metrics(
                    metrics, seen, llr, row * places.size * size + column, size, count, places, points, axis
                )
                _softmax(metrics, points.shape[1])
                real, imaginary, own = _axis_moments(metrics, points, axis)
                total0, total1, spread = total0 + real, total1 + imaginary, spread + own
            store_complex(mean, place, count, total0, total1)
            store_some(variance, place, count, spread)


def point_posterior(
    linear: Tensor, precision: Tensor, llr: Tensor, places: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    rows, _, size = llr.shape
    mean, variance = empty(rows, size, dtype=torch.complex64), empty(rows, size)
    data = flat(linear), flat(precision, (rows, size)), flat(llr), flat(mean), flat(variance)
    launch(_posterior, rows, size, data, *_tables(places, points), grain=1 + (1 << 13) // size)
    return mean, variance
