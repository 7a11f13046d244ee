"""Twins of `unfold.estimators.elements`, and of scaling and whitening.

A task is one OFDM symbol, with 16 subcarriers in the lanes.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    absolute,
    lane_of,
    load,
    load_complex,
    load_some,
    maximum,
    minimum,
    splat,
    store,
    store_complex,
    store_some,
    total,
)


@inner
def _turn(values: Array, row: int, column: int, size: int, narrow: bool) -> tuple[Vector, Vector]:
    """A phasor that is given for each OFDM symbol, or for each element."""
    if narrow:
        return splat(values[2 * row]), splat(values[2 * row + 1])
    return load_complex(values, row * size + column, size - column)


@kernel
def _residual(first: int, end: int, shape: Any, data: Any) -> None:
    (antennas, streams, symbols, size), (samples, channel, mean, out) = shape, data
    for task in range(first, end):
        frame, symbol = divmod(task, symbols)
        for antenna in range(frame * antennas, (frame + 1) * antennas):
            for column in range(0, size, LANES):
                place, count = (antenna * symbols + symbol) * size + column, size - column
                y0, y1 = load_complex(samples, place, count)
                for stream in range(streams):
                    h0, h1 = load_complex(
                        channel, ((antenna * streams + stream) * symbols + symbol) * size + column, count
                    )
                    x0, x1 = load_complex(
                        mean, ((frame * streams + stream) * symbols + symbol) * size + column, count
                    )
                    y0, y1 = y0 - (h0 * x0 - h1 * x1), y1 - (h0 * x1 + h1 * x0)
                store_complex(out, place, count, y0, y1)


@kernel
def _matched(first: int, end: int, shape: Any, data: Any, gain: float, narrow: bool) -> None:
    antennas, streams, symbols, size = shape
    (
        samples,
        channel,
        mean,
        variance,
        rotation,
        used,
        precision,
        corrected,
        turned,
        weight,
        onsager,
        energy,
    ) = data
    interference = scratch_memory(antennas * LANES)
    for task in range(first, end):
        frame, symbol = divmod(task, symbols)
        for column in range(0, size, LANES):
            count, total_noise = size - column, splat(1.0)
            for antenna in range(antennas):
                own, row = splat(0.0), frame * antennas + antenna
                for stream in range(streams):
                    h0, h1 = load_complex(
                        channel, ((row * streams + stream) * symbols + symbol) * size + column, count
                    )
                    own += (h0 * h0 + h1 * h1) * load_some(
                        variance, ((frame * streams + stream) * symbols + symbol) * size + column, count
                    )
                store(interference, antenna * LANES, own)
                total_noise += own * precision[row]
            own_weight = load_some(used, symbol * size + column, count) / total_noise
            store_some(weight, task * size + column, count, own_weight)
            for stream in range(streams):
                line = (frame * streams + stream) * symbols + symbol
                (x0, x1), (t0, t1) = (
                    load_complex(mean, line * size + column, count),
                    _turn(rotation, line, column, size, narrow),
                )
                x0, x1, taken = (
                    x0 * t0 - x1 * t1,
                    x0 * t1 + x1 * t0,
                    load_some(variance, line * size + column, count) * own_weight * gain,
                )
                store_complex(turned, line * size + column, count, x0, x1)
                store_some(onsager, line * size + column, count, taken)
                x0, x1, t0, t1 = x0 * own_weight, x1 * own_weight, t0 * taken, t1 * taken
                for antenna in range(antennas):
                    row = frame * antennas + antenna
                    place, at = (
                        ((row * streams + stream) * symbols + symbol) * size + column,
                        (row * symbols + symbol) * size + column,
                    )
                    (y0, y1), (h0, h1) = load_complex(samples, at, count), load_complex(channel, place, count)
                    store_complex(
                        corrected,
                        place,
                        count,
                        x0 * y0 + x1 * y1 - (h0 * t0 + h1 * t1),
                        x0 * y1 - x1 * y0 - (h1 * t0 - h0 * t1),
                    )
                    if stream == 0:
                        store_some(
                            energy,
                            at,
                            count,
                            (y0 * y0 + y1 * y1 + load(interference, antenna * LANES) * (1 - 2 * gain))
                            * own_weight,
                        )


@kernel
def _cavity(first: int, end: int, shape: Any, data: Any, gain: float, narrow: bool) -> None:
    antennas, streams, symbols, size = shape
    channel, residual, mean, turn, weight, onsager, error, turned, cavity = data
    for task in range(first, end):
        frame, symbol = divmod(task, symbols)
        for column in range(0, size, LANES):
            count, leverage = size - column, splat(0.0)
            own_weight, lines = (
                load_some(weight, task * size + column, count),
                frame * streams * symbols + symbol,
            )
            for stream in range(streams):
                x0, x1 = load_complex(mean, (lines + stream * symbols) * size + column, count)
                leverage += (x0 * x0 + x1 * x1) * error[lines + stream * symbols]
            boost = gain / (1.0 - minimum(leverage * own_weight, 0.5))
            for antenna in range(frame * antennas, (frame + 1) * antennas):
                r0, r1 = load_complex(residual, (antenna * symbols + symbol) * size + column, count)
                for stream in range(streams):
                    line, place = (
                        lines + stream * symbols,
                        ((antenna * streams + stream) * symbols + symbol) * size + column,
                    )
                    (h0, h1), (t0, t1) = (
                        load_complex(channel, place, count),
                        _turn(turn, line, column, size, narrow),
                    )
                    (x0, x1), new0, new1 = (
                        load_complex(mean, line * size + column, count),
                        h0 * t0 - h1 * t1,
                        h0 * t1 + h1 * t0,
                    )
                    store_complex(turned, place, count, new0, new1)
                    r0, r1 = (
                        r0 - ((new0 - h0) * x0 - (new1 - h1) * x1),
                        r1 - ((new0 - h0) * x1 + (new1 - h1) * x0),
                    )
                for stream in range(streams):
                    line, place = (
                        lines + stream * symbols,
                        ((antenna * streams + stream) * symbols + symbol) * size + column,
                    )
                    (h0, h1), (x0, x1) = (
                        load_complex(turned, place, count),
                        load_complex(mean, line * size + column, count),
                    )
                    step = boost * error[line]
                    kept, own = (
                        1.0 + minimum(step * load_some(onsager, line * size + column, count), 0.5),
                        step * own_weight,
                    )
                    store_complex(
                        cavity,
                        place,
                        count,
                        h0 * kept - own * (x0 * r0 + x1 * r1),
                        h1 * kept - own * (x0 * r1 - x1 * r0),
                    )


def _run(function: Any, channel: Tensor, data: Any, *numbers: Any) -> None:
    launch(
        function,
        len(channel) * channel.shape[3],
        tuple(channel.shape[1:]),
        data,
        *numbers,
        grain=1 + (1 << 15) // channel[0, :, :, 0].numel(),
    )


def _like(*tensors: Tensor) -> list[Tensor]:
    return [empty(*each.shape, dtype=each.dtype) for each in tensors]


def residual_of(samples: Tensor, channel: Tensor, symbols: Tensor) -> Tensor:
    out = empty(*samples.shape, dtype=torch.complex64)
    _run(
        _residual,
        channel,
        (flat(samples), flat(channel), flat(symbols, tuple(channel[:, 0].shape)), flat(out)),
    )
    return out


def matched_filters(
    samples: Tensor,
    channel: Tensor,
    mean: Tensor,
    variance: Tensor,
    rotation: Tensor,
    used: Tensor,
    precision: Tensor,
    gain: Tensor,
) -> tuple[Tensor, ...]:
    results = _like(channel, mean, variance[:, 0], variance, samples.real)
    data = tuple(map(flat, (samples, channel, mean, variance, rotation, used, precision, *results)))
    _run(_matched, channel, data, float(gain), rotation.shape[-1] == 1)
    return tuple(results)


def turned_and_cavity(
    channel: Tensor,
    residual: Tensor,
    mean: Tensor,
    turn: Tensor,
    weight: Tensor,
    onsager: Tensor,
    error: Tensor,
    gain: Tensor,
) -> tuple[Tensor, ...]:
    results = _like(channel, channel)
    data = tuple(map(flat, (channel, residual, mean, turn, weight, onsager, error, *results)))
    _run(_cavity, channel, data, float(gain), turn.shape[-1] == 1)
    return tuple(results)


@kernel
def _normalise(
    first: int, end: int, samples: Array, used: Array, count: float, out: Array, levels: Array
) -> None:
    """`used` has an entry for each real value at one antenna."""
    for frame in range(first, end):
        given, own, peaks, sums = samples[frame], out[frame], splat(1.2e-38), 0.0
        for start in range(0, len(given), len(used)):
            for at in range(0, len(used), LANES):
                value = load_some(given, start + at, len(used) - at) * load_some(used, at, len(used) - at)
                peaks = maximum(peaks, absolute(value))
                store_some(own, start + at, len(used) - at, value)
        peak = np.float32(0)
        for lane in range(LANES):
            peak = max(peak, lane_of(peaks, lane))
        for start in range(0, len(own), 1024):
            squares = splat(0.0)
            for at in range(start, min(start + 1024, len(own)), LANES):
                value = load_some(own, at, len(own) - at) / peak
                squares += value * value
            sums += total(squares)
        level = np.float32(max(sums / count, 1e-12) ** 0.5)
        for at in range(0, len(own), LANES):
            store_some(own, at, len(own) - at, load_some(own, at, len(own) - at) / peak * (1 / level))
        levels[frame] = level * peak


def normalised(samples: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    frames, (out,), levels = len(samples), _like(samples), empty(len(samples))
    given, count = flat(samples).reshape(frames, -1), float(used.sum()) * samples.shape[1]
    launch(
        _normalise, frames, given, flat(used).repeat(2), count, flat(out).reshape(frames, -1), flat(levels)
    )
    return out, levels


@kernel
def _whiten(first: int, end: int, antennas: int, streams: int, size: int, runs: Array, data: Any) -> None:
    """A task is one antenna. A row of `runs` holds where neighbouring places start, in and out, and their number."""
    samples, gains, antenna_root, root, y, h = data
    count = runs[-1, 1] + runs[-1, 2]
    for row in range(first, end):
        for run in range(len(runs)):
            for step in range(0, runs[run, 2], LANES):
                source, target, left = runs[run, 0] + step, runs[run, 1] + step, runs[run, 2] - step
                factor = load_some(root, row // antennas * size + source, left) * antenna_root[row]
                y0, y1 = load_complex(samples, row * size + source, left)
                store_complex(y, row * count + target, left, y0 * factor, y1 * factor)
                for line in range(row * streams, (row + 1) * streams):
                    h0, h1 = load_complex(gains, line * size + source, left)
                    store_complex(h, line * count + target, left, h0 * factor, h1 * factor)


def whitened(
    samples: Tensor, gains: Tensor, antenna_precision: Tensor, precision: Tensor, places: Tensor
) -> tuple[Tensor, Tensor]:
    frames, antennas, streams, symbols, subcarriers = gains.shape
    index = places.numpy()
    starts = np.flatnonzero(np.diff(index, prepend=-2) != 1)
    runs = np.stack([index[starts], starts, np.diff(starts, append=len(index))], 1)
    y = empty(frames, antennas, len(index), dtype=torch.complex64)
    h = empty(frames, antennas, streams, len(index), dtype=torch.complex64)
    roots = flat(antenna_precision.sqrt()), flat(precision.sqrt(), (frames, symbols, subcarriers))
    data = flat(samples), flat(gains), *roots, flat(y), flat(h)
    size = symbols * subcarriers
    launch(_whiten, frames * antennas, antennas, streams, size, runs, data, grain=1 + (1 << 15) // size)
    return y, h
