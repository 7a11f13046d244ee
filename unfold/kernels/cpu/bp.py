"""Twin of `BPDecoder`'s stack of layers.

Each thread decodes 16 frames at once. When a frame finishes, the next one of a common queue takes over its lane,
so that neither hard frames nor a slow core leave the other threads idle. Quasi-cyclic codes and fixed point have
kernels of their own.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu import bp_fixed, bp_lifted
from unfold.kernels.cpu.bp_sweeps import (
    MIN_SUM_LIMIT,
    SUM_PRODUCT_LIMIT,
    failing_lanes,
    llr_sweep,
    ratio_sweep,
)
from unfold.kernels.cpu.runtime import Array, inner, kernel, launch, scratch_memory, take_ticket
from unfold.kernels.cpu.simd import (
    LANES,
    clamp,
    exp,
    from_bits,
    load_some,
    log,
    store,
    store_some,
    where,
)

_TILE = 256  # bits moved between frames and lanes at a time, so that the lanes' lines stay in cache


@inner
def _enter(
    llr: Array, row: Array, frames: Array, lanes: int, memory: Any, ratios: bool, limit: float
) -> None:
    """Copy new frames into `lanes`."""
    channel, total, _, _, _, signs = memory
    n = len(signs)
    for tile in range(0, n, _TILE):
        size = min(_TILE, n - tile)
        for lane in range(LANES):
            if lanes >> lane & 1:
                for bit in range(0, size, LANES):
                    values = load_some(llr, frames[lane] * n + tile + bit, size - bit)
                    values = clamp(values, -1.5 * limit, 1.5 * limit)
                    store(row, bit, exp(values) if ratios else values)
                for bit in range(size):
                    place = np.uint64((tile + bit) * LANES + lane)
                    channel[place] = total[place] = row[np.uint64(bit)]


@inner
def _leave(
    llr: Array, out: Array, row: Array, frames: Array, lanes: int, memory: Any, ratios: bool, limit: float
) -> None:
    """Write the posteriors of the frames in `lanes`."""
    channel, total, extrinsic, _, _, signs = memory
    n = len(signs)
    for tile in range(0, n, _TILE):
        size = min(_TILE, n - tile)
        for lane in range(LANES):
            if lanes >> lane & 1:
                for bit in range(size):
                    place = np.uint64((tile + bit) * LANES + lane)
                    if len(extrinsic):
                        row[np.uint64(bit)] = extrinsic[place]
                    else:
                        row[np.uint64(bit)] = (
                            total[place] / channel[place] if ratios else total[place] - channel[place]
                        )
                for bit in range(0, size, LANES):
                    start, values = frames[lane] * n + tile + bit, load_some(row, bit, LANES)
                    values = clamp(
                        log(clamp(values, 1e-37, 1e37)) if ratios else values, -4 * limit, 4 * limit
                    )
                    given = load_some(llr, start, size - bit)
                    counted = clamp(given, -1.5 * limit, 1.5 * limit)
                    posterior = values + where((counted + values) * counted < 0.0, counted, given)
                    store_some(out, start, size - bit, posterior)


@kernel
def _decode(first: int, end: int, data: Any, graph: Any, knobs: Any, settings: Any) -> None:
    """Decode frames from the queue, unless the range from `first` to `end` is empty.

    Without `knobs` the messages are likelihood ratios; Numba then compiles only that half.
    """
    llr, out, success, used, queue = data
    waiting = first < end
    iterations, early_stop, min_sum, layered, degree = settings
    n, edges = len(graph[2]) - 1, len(graph[1])
    channel, total, row = scratch_memory(n * LANES), scratch_memory(n * LANES), scratch_memory(_TILE)
    extrinsic = scratch_memory(n * LANES) if knobs is None and not layered else total[:0]
    message, signs = scratch_memory(edges * LANES), np.zeros(n, np.uint32)
    memory = (channel, total, extrinsic, message, scratch_memory(3 * degree * LANES), signs)
    frames, ages = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    ratios, in_step = knobs is None, False
    if knobs is not None:
        in_step = len(knobs[1]) > 1  # layers with weights of their own need all lanes at the same iteration
    limit = MIN_SUM_LIMIT if min_sum else SUM_PRODUCT_LIMIT
    for bit in range(n):  # idle lanes must hold ordinary numbers
        store(channel, bit * LANES, 1.0)
        store(total, bit * LANES, 1.0)
    busy = layer = np.int64(0)
    while busy or waiting:
        fresh = np.int64(0)
        if not (in_step and busy):
            layer = np.int64(0)
            for lane in range(LANES):
                if not busy >> lane & 1 and waiting:
                    frames[lane], ages[lane] = take_ticket(queue), 0
                    waiting = frames[lane] < len(used)
                    fresh |= np.int64(waiting) << lane
        if fresh:
            _enter(llr, row, frames, fresh, memory, ratios, limit)
            busy |= fresh
        elif not busy:
            break
        finished = np.int64(0)
        for lane in range(LANES):
            ages[lane] += 1
            if ages[lane] == iterations:
                finished |= busy & 1 << lane
        judge = early_stop or finished != 0
        neutral = where(from_bits(fresh | ~busy), -1.0, 1.0)
        if knobs is None:
            ratio_sweep(graph, memory, neutral, judge, layered)
        else:
            llr_sweep(graph, memory, neutral, judge, min_sum, layered, knobs, layer)
        layer += in_step
        if judge:
            passing = busy & ~failing_lanes(graph, signs, busy)
            if early_stop:
                finished |= passing
            if finished:
                _leave(llr, out, row, frames, finished, memory, ratios, limit)
                for lane in range(LANES):
                    if finished >> lane & 1:
                        success[frames[lane]], used[frames[lane]] = passing >> lane & 1, ages[lane]
                busy &= ~finished


def decode(
    llr: Tensor, graph: Any, knobs: Any, iterations: int, early_stop: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Posterior LLRs, success flags and iteration counts for `llr` [frames, n], a `TannerGraph` and `KnobTable`."""
    given = np.ascontiguousarray(llr.detach().numpy())
    frames = len(given)
    results = np.empty_like(given), np.empty(frames, bool), np.empty(frames, np.int64)
    data, layered = (given, *results, np.zeros(1, np.int64)), graph.layered
    settings = (iterations, early_stop, knobs.min_sum, layered, knobs.plain, knobs.limit, knobs.unit)
    if graph.lifting is not None and knobs.edge_scales is None:
        tables = graph.lifting.tables(64 // knobs.rows.itemsize, layered)
        launch(
            bp_lifted.decode,
            frames,
            data,
            tables,
            settings,
            knobs.rows,
            *((None, 1) if knobs.unit else (1, None)),
        )
    elif knobs.unit:
        launch(
            bp_fixed.decode,
            frames,
            data,
            *graph.lists[:2],
            settings,
            knobs.rows,
            grain=64 // knobs.rows.itemsize,
        )
    else:
        scale, offset, damping = map(np.ascontiguousarray, knobs.rows.T)
        own = (
            None
            if knobs.plain
            else (scale[:, None].copy() if knobs.edge_scales is None else knobs.edge_scales, offset, damping)
        )
        flattened = tuple(each.reshape(-1) for each in data)
        launch(_decode, frames, flattened, graph.lists, own, (*settings[:4], len(graph.bits)), grain=LANES)
        results[1][np.isnan(given.max(1))] = False
    posterior, success, used = map(torch.from_numpy, results)
    return posterior, success, used
