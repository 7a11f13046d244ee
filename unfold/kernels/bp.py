"""Twin of `BPDecoder`'s stack of layers.

Each thread decodes 16 frames at once. When a frame finishes, the next one takes over its lane.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor

from unfold.kernels.bp_sweeps import MIN_SUM_LIMIT, SUM_PRODUCT_LIMIT, failing_lanes, llr_sweep, ratio_sweep
from unfold.kernels.runtime import Array, empty, flat, inner, launch, parts_for, share, threaded
from unfold.kernels.simd import LANES, clamp, exp, from_bits, load_some, log, maximum, store_some

_TILE = 256  # bits moved between frames and lanes at a time, so that the lanes' lines stay in cache


@inner
def _enter(llr: Array, row: Array, frames: Array, lanes: int, memory: Any, ratios: bool) -> None:
    """Copy new frames into `lanes`."""
    channel, total, _, _, _, signs = memory
    n = len(signs)
    for tile in range(0, n, _TILE):
        size = min(_TILE, n - tile)
        for lane in range(LANES):
            if lanes >> lane & 1:
                for bit in range(0, size, LANES):
                    values = load_some(llr, frames[lane] * n + tile + bit, size - bit)
                    store_some(row, bit, LANES, exp(clamp(values, -79.0, 79.0)) if ratios else values)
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
                    row[np.uint64(bit)] = extrinsic[place] if ratios else total[place] - channel[place]
                for bit in range(0, size, LANES):
                    start, values = frames[lane] * n + tile + bit, load_some(row, bit, LANES)
                    values = clamp(log(maximum(values, 1e-37)) if ratios else values, -limit, limit)
                    store_some(out, start, size - bit, load_some(llr, start, size - bit) + values)


@inner
def _decode_frames(
    waiting: int, end: int, data: Any, graph: Any, memory: Any, book: Any, knobs: Any, settings: Any
) -> None:
    llr, out, success, used = data
    row, frames, ages = book
    iterations, early_stop, ratios, min_sum, layered = settings
    limit = 4 * (MIN_SUM_LIMIT if min_sum else SUM_PRODUCT_LIMIT)
    in_step = len(knobs[1]) > 1  # layers with weights of their own need all lanes at the same iteration
    busy = layer = 0
    while busy or waiting < end:
        fresh = 0
        if not (in_step and busy):
            layer = 0
            for lane in range(LANES):
                if not busy >> lane & 1 and waiting < end:
                    frames[lane], ages[lane] = waiting, 0
                    fresh |= 1 << lane
                    waiting += 1
        if fresh:
            _enter(llr, row, frames, fresh, memory, ratios)
            busy |= fresh
        finished = 0
        for lane in range(LANES):
            ages[lane] += 1
            if ages[lane] == iterations:
                finished |= busy & 1 << lane
        judge = early_stop or finished != 0
        neutral = from_bits(fresh | ~busy)
        if ratios:
            ratio_sweep(graph, memory, neutral, judge)
        else:
            llr_sweep(graph, memory, neutral, judge, min_sum, layered, knobs, layer)
        layer += in_step
        if judge:
            passing = busy & ~failing_lanes(graph, memory[5], busy)
            if early_stop:
                finished |= passing
            if finished:
                _leave(llr, out, row, frames, finished, memory, ratios, limit)
                for lane in range(LANES):
                    if finished >> lane & 1:
                        success[frames[lane]], used[frames[lane]] = passing >> lane & 1, ages[lane]
                busy &= ~finished


@threaded
def _decode(
    parts: int, llr: Array, out: Array, success: Array, used: Array, check_start: Array, edge_bit: Array,
    bit_start: Array, bit_edge: Array, bits: Array, message: Array, scratch: Array, signs: Array, book: Array,
    scale: Array, offset: Array, damping: Array, settings: Array,
) -> None:  # fmt: skip
    for part in prange(parts):
        first, end = share(part, parts, len(used))
        _decode_frames(
            first,
            end,
            (llr, out, success, used),
            (check_start, edge_bit, bit_start, bit_edge),
            (bits[part, 0], bits[part, 1], bits[part, 2], message[part], scratch[part], signs[part]),
            (scratch[part], book[part, 0], book[part, 1]),
            (scale, offset, damping),
            (settings[0], settings[1] != 0, settings[2] != 0, settings[3] != 0, settings[4] != 0),
        )


def decode(
    llr: Tensor,
    graph: tuple[Array, Array, Array, Array],
    knobs: tuple[Tensor, Tensor, Tensor],
    iterations: int,
    early_stop: bool,
    min_sum: bool,
    layered: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Posterior LLRs, success flags and iteration counts for `llr`, [frames, n].

    `knobs` is the scale [layers, 1 or edges], offset [layers] and damping [layers]; one layer serves all.
    """
    frames, n = llr.shape
    scale, offset, damping = (knob.detach().contiguous().numpy() for knob in knobs)
    ratios = not (min_sum or layered or (scale != 1).any() or (damping != 1).any())
    if ratios:
        offset = offset[:1]
    parts = parts_for(-(-frames // LANES))
    degree = int(np.diff(graph[0]).max())
    out, success, used = empty(frames, n), empty(frames, dtype=torch.bool), empty(frames, dtype=torch.int64)
    bits = empty(parts, 3, n * LANES)
    bits[:, :2] = 1.0  # idle lanes must hold ordinary numbers
    launch(
        _decode, parts, flat(llr), flat(out), flat(success), flat(used), *graph, bits.numpy(),
        empty(parts, len(graph[1]) * LANES).numpy(), empty(parts, 3 * degree * LANES + _TILE).numpy(),
        np.empty((parts, n), np.uint32), np.zeros((parts, 2, LANES), np.int64), scale, offset, damping,
        np.array([iterations, early_stop, ratios, min_sum, layered], np.int64),
    )  # fmt: skip
    return out, success, used
