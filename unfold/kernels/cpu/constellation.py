"""Twins of `unfold.modulation.sums`, with 16 neighbouring symbols in the lanes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    exp,
    load,
    load_complex,
    load_some,
    log,
    maximum,
    minimum,
    splat,
    store,
    store_complex,
    store_some,
)

AXIS = 16 * LANES  # room for one vector a level
POINTS = 256 * LANES  # room for one vector a point
_NONE = -3e38


@inner
def axis_priors(llr: Array, start: int, stride: int, count: int, bits: int, priors: Array) -> None:
    """The log priors of the in-phase levels, and from `AXIS` on those of the quadrature levels."""
    for axis in range(2):
        store(priors, axis * AXIS, 0.0)
        for bit in range((bits + 1 - axis) // 2):
            value = load_some(llr, start, count)
            start += stride
            zero = minimum(value, 0.0)
            for label in range((1 << bit) - 1, -1, -1):
                parent = load(priors, axis * AXIS + label * LANES)
                store(priors, axis * AXIS + 2 * label * LANES, parent + zero)
                store(priors, axis * AXIS + (2 * label + 1) * LANES, parent + (zero - value))


@inner
def fill_table(table: Array, levels: Any, gain_variance: float, noise: float) -> None:
    """For each point s = a + jb: 1/d, −ln d, a/d, b/d, |s|²/d and |s|²/d²."""
    place = 0
    for a in levels[0]:
        for b in levels[1]:
            inverse = np.float32(1) / ((a * a + b * b) * gain_variance + noise)
            table[place] = inverse
            table[place + 1] = np.log(inverse)
            table[place + 2], table[place + 3] = a * inverse, b * inverse
            table[place + 4] = (a * a + b * b) * inverse
            table[place + 5] = table[place + 4] * inverse
            place += 6


@inner
def score_vector(
    sample: Any, gain: Any, levels: Any, table: Array, priors: Array, metrics: Array, distances: Array
) -> tuple[Vector, Vector, Vector]:
    """The real and imaginary part of û, and μᵘ."""
    (y0, y1), (z0, z1), (across, up) = sample, gain, levels
    best = splat(_NONE)
    point = 0
    for i in range(len(across)):
        rest0 = y0 - z0 * across[i]
        rest1 = y1 - z1 * across[i]
        prior = load(priors, i * LANES)
        for j in range(len(up)):
            real, imaginary = rest0 + z1 * up[j], rest1 - z0 * up[j]
            distance = real * real + imaginary * imaginary
            metric = prior + load(priors, AXIS + j * LANES) + table[np.uint64(6 * point + 1)]
            metric -= distance * table[np.uint64(6 * point)]
            store(metrics, point * LANES, metric)
            store(distances, point * LANES, distance)
            best = maximum(best, metric)
            point += 1
    mass = mean_a = mean_b = mean_energy = mean_square = splat(0.0)
    for index in range(point):
        weight = exp(load(metrics, index * LANES) - best)
        mass += weight
        mean_a += weight * table[np.uint64(6 * index + 2)]
        mean_b += weight * table[np.uint64(6 * index + 3)]
        mean_energy += weight * table[np.uint64(6 * index + 4)]
        mean_square += weight * load(distances, index * LANES) * table[np.uint64(6 * index + 5)]
    norm = 1.0 / mass
    real = (y0 * mean_a + y1 * mean_b - z0 * mean_energy) * norm
    imaginary = (y1 * mean_a - y0 * mean_b - z1 * mean_energy) * norm
    return real, imaginary, mean_energy * norm - (mean_square * norm - real * real - imaginary * imaginary)


@kernel
def _score(first: int, end: int, size: int, bits: int, data: Any, levels: Any) -> None:
    samples, gain, gain_variance, noise, llr, score, precision = data
    priors, metrics, distances = scratch_memory(2 * AXIS), scratch_memory(POINTS), scratch_memory(POINTS)
    table = scratch_memory(6 * 256)
    for row in range(first, end):
        fill_table(table, levels, gain_variance[row], noise[row])
        for column in range(0, size, LANES):
            place = row * size + column
            count = size - column
            axis_priors(llr, row * bits * size + column, size, count, bits, priors)
            y, z = load_complex(samples, place, count), load_complex(gain, place, count)
            real, imaginary, own = score_vector(y, z, levels, table, priors, metrics, distances)
            store_complex(score, place, count, real, imaginary)
            store_some(precision, place, count, own)


@inner
def log_sum(values: Array, start: int, step: int, count: int, mask: int, wanted: int) -> Vector:
    """log Σ exp over the vectors start + i·step for which i & mask is `wanted`."""
    best, mass = splat(_NONE), splat(0.0)
    for i in range(count):
        if i & mask == wanted:
            best = maximum(best, load(values, (start + i * step) * LANES))
    for i in range(count):
        if i & mask == wanted:
            mass += exp(load(values, (start + i * step) * LANES) - best)
    return best + log(mass) + 0.0 * mass  # the last term passes a NaN on


@inner
def _spread(values: Array, row: int, column: int, size: int, rows: int) -> Vector:
    """Values that are given for each row, or for each symbol."""
    return (
        splat(values[row]) if len(values) == rows else load_some(values, row * size + column, size - column)
    )


@kernel
def _demap(first: int, end: int, size: int, bits: int, data: Any, levels: Any) -> None:
    samples, gain, gain_variance, noise, llr, out = data
    across, up = levels
    priors, metrics = scratch_memory(2 * AXIS), scratch_memory(POINTS)
    rows = len(llr) // (bits * size)
    for row in range(first, end):
        for column in range(0, size, LANES):
            start = row * bits * size + column
            count = size - column
            axis_priors(llr, start, size, count, bits, priors)
            y0, y1 = load_complex(samples, row * size + column, count)
            z0, z1 = load_complex(gain, row * size + column, count)
            variance = _spread(gain_variance, row, column, size, rows)
            floor = _spread(noise, row, column, size, rows)
            for i in range(len(across)):
                for j in range(len(up)):
                    a = across[i]
                    b = up[j]
                    real, imaginary = y0 - z0 * a + z1 * b, y1 - z1 * a - z0 * b
                    spread = variance * (a * a + b * b) + floor
                    prior = load(priors, i * LANES) + load(priors, AXIS + j * LANES) - log(spread)
                    store(
                        metrics,
                        (i * len(up) + j) * LANES,
                        prior - (real * real + imaginary * imaginary) / spread,
                    )
            for axis in range(2):
                own, other = (len(up), len(across)) if axis else (len(across), len(up))
                for i in range(own):
                    origin, step = (i, own) if axis else (i * other, 1)
                    store(priors, i * LANES, log_sum(metrics, origin, step, other, 0, 0))
                mask = own >> 1
                while mask:
                    posterior = log_sum(priors, 0, 1, own, mask, 0) - log_sum(priors, 0, 1, own, mask, mask)
                    store_some(out, start, count, posterior - load_some(llr, start, count))
                    start += size
                    mask >>= 1


def axes_of(levels: Tensor, bits: int) -> tuple[Array, Array]:
    return flat(levels), flat(levels) if bits > 1 else np.zeros(1, np.float32)


def _run(function: Any, samples: Tensor, gain: Tensor, *rest: Tensor, outputs: tuple[Tensor, ...]) -> None:
    gain_variance, noise, llr, levels = rest
    rows, size = samples.shape
    bits = llr.shape[1]
    variances = [flat(values, (rows, values.shape[1])) for values in (gain_variance, noise)]
    data = (
        flat(samples),
        flat(gain, (rows, size)),
        *variances,
        flat(llr, (rows, bits, size)),
        *map(flat, outputs),
    )
    launch(function, rows, size, bits, data, axes_of(levels, bits), grain=1 + (1 << 16) // (size << bits))


def gain_score(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    outputs = empty(*samples.shape, dtype=torch.complex64), empty(*samples.shape)
    _run(_score, samples, gain, gain_variance, noise, llr, levels, outputs=outputs)
    return outputs


def demap(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> Tensor:
    out = empty(len(samples), llr.shape[1], samples.shape[1])
    _run(_demap, samples, gain, gain_variance, noise, llr, levels, outputs=(out,))
    return out


@inner
def _axis_moments(
    part: Vector, precision: float, levels: Array, priors: Array, start: int
) -> tuple[Vector, Vector]:
    best = splat(_NONE)
    for i in range(len(levels)):
        metric = load(priors, start + i * LANES) + (2.0 * part - levels[i] * precision) * levels[i]
        store(priors, start + i * LANES, metric)
        best = maximum(best, metric)
    mass = mean = variance = splat(0.0)
    for i in range(len(levels)):
        weight = exp(load(priors, start + i * LANES) - best)
        store(priors, start + i * LANES, weight)
        mass += weight
        mean += weight * levels[i]
    mean = mean / mass
    for i in range(len(levels)):
        variance += load(priors, start + i * LANES) * (mean - levels[i]) * (mean - levels[i])
    return mean, variance / mass


@kernel
def _symbols(first: int, end: int, size: int, bits: int, data: Any, levels: Any) -> None:
    linear, precision, llr, mean, variance = data
    priors = scratch_memory(2 * AXIS)
    for row in range(first, end):
        for column in range(0, size, LANES):
            place = row * size + column
            count = size - column
            axis_priors(llr, row * bits * size + column, size, count, bits, priors)
            real, imaginary = load_complex(linear, place, count)
            real, across = _axis_moments(real, precision[row], levels[0], priors, np.int64(0))
            imaginary, up = _axis_moments(imaginary, precision[row], levels[1], priors, np.int64(AXIS))
            store_complex(mean, place, count, real, imaginary)
            store_some(variance, place, count, across + up)


def symbol_posterior(linear: Tensor, precision: Tensor, llr: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    rows, bits, size = llr.shape
    mean, variance = empty(rows, size, dtype=torch.complex64), empty(rows, size)
    data = flat(linear, (rows, size)), flat(precision, (rows, 1)), flat(llr), flat(mean), flat(variance)
    launch(_symbols, rows, size, bits, data, axes_of(levels, bits), grain=1 + (1 << 14) // size)
    return mean, variance
