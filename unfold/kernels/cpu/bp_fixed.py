"""Twin of fixed-point `BPDecoder` for any matrix: 64 or 32 frames at once, and a new one in each lane that finishes."""

from typing import Any

import numpy as np

from unfold.kernels.cpu.bp_ends import enter, leave
from unfold.kernels.cpu.check_vectors import whole_checks
from unfold.kernels.cpu.runtime import Array, aligned, inner, kernel, scratch_memory, take_ticket
from unfold.kernels.cpu.simd import LANES
from unfold.kernels.cpu.wholes import BYTES, get, negative_lanes, xor, zero_lanes


@inner
def _failing(totals: Array, starts: Array, places: Array, busy: int) -> int:
    failing = 0
    for check in range(len(starts) - 1):
        parity = xor(get(totals, 0), get(totals, 0))
        for edge in range(starts[check], starts[check + 1]):
            parity = xor(parity, get(totals, places[np.uint64(edge)]))
        failing |= negative_lanes(parity) & busy
        if failing == busy:
            return failing
    for at in range(0, len(totals), BYTES // totals.itemsize):
        failing |= zero_lanes(get(totals, at))
    return failing & busy


@kernel
def decode(first: int, end: int, data: Any, starts: Array, bits: Array, settings: Any, steps: Array) -> None:
    llr, out, success, used, queue = data
    iterations, early_stop, _, _, _, limit, unit = settings
    lanes, n, form = BYTES // steps.itemsize, llr.shape[1], (False, np.float32(limit), np.float32(unit))
    places = bits * np.uint32(lanes)
    route, totals, line = (
        (places, np.zeros(len(bits), np.uint8), places),
        aligned(n * lanes, steps),
        scratch_memory(n + LANES),
    )
    memory = (totals, aligned(len(bits) * lanes, steps), aligned(np.diff(starts).max() * lanes, steps))
    frames, ages, kept = np.zeros(lanes, np.int64), np.zeros(lanes, np.int64), aligned(lanes, steps)
    busy, layer, waiting, in_step = np.int64(0), 0, first < end, len(steps) > 1
    while busy or waiting:
        if not (in_step and busy):  # layers with weights of their own need all lanes at the same iteration
            layer = 0
            for lane in range(lanes):
                if waiting and not busy >> lane & 1:
                    frame = frames[lane] = take_ticket(queue)
                    waiting = frame < len(llr)
                    if waiting:
                        success[frame], ages[lane], kept[lane] = enter(llr[frame], line, form), 0, 0
                        busy |= 1 << lane
                        for bit in range(n):
                            totals[np.uint64(bit * lanes + lane)] = line[np.uint64(bit)]
        if not busy:
            break
        mask, scale, offset, finished = get(kept, 0), steps[layer, 0], steps[layer, 1], 0
        for check in range(len(starts) - 1):
            place = (np.int64(starts[check]), np.int64(starts[check + 1]), 0, 1 << 30, lanes)
            whole_checks(route, place, memory, mask, int(limit * unit), scale, offset)
        layer += in_step
        for lane in range(lanes):
            ages[lane], kept[lane] = ages[lane] + 1, -1
            finished |= busy & (ages[lane] == iterations) << lane
        passing = busy & ~_failing(totals, starts, places, busy) if early_stop or finished else 0
        finished |= passing if early_stop else 0
        for lane in range(lanes):
            if finished >> lane & 1:
                frame = frames[lane]
                for bit in range(n):
                    line[np.uint64(bit)] = totals[np.uint64(bit * lanes + lane)]
                leave(llr[frame], line, out[frame], form, True)
                success[frame], used[frame] = success[frame] and passing >> lane & 1, ages[lane]
        busy &= ~finished
