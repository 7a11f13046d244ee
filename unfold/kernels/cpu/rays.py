"""Twins of the pulse filters in `unfold.channels`, with the 16 symbols that a pulse reaches in the lanes."""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch
from unfold.kernels.cpu.simd import LANES, Vector, absolute, load, store, total, where


@inner
def _sinc(x: Vector) -> Vector:
    whole = (x + 12582912.0) - 12582912.0
    half = whole * 0.5
    sign = 1.0 - 4.0 * absolute(half - ((half + 12582912.0) - 12582912.0))
    r = (x - whole) * math.pi
    t = r * r
    series = 1.0 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * (1 / 362880 - t * (1 / 39916800)))))
    return series * where(absolute(whole) < 0.5, 1.0, sign * (x - whole) / x)


@inner
def _add_rays(row: int, delay: Array, gain: Array, roll_off: float, offsets: Array, taps: Array) -> None:
    length = len(taps) // 2
    for ray in range(delay.shape[1]):
        start = int(np.floor(delay[row, ray])) + LANES // 2 + 1
        real, imaginary = gain[row, 2 * ray], gain[row, 2 * ray + 1]
        if 0 <= start <= length - LANES and (real != 0 or imaginary != 0):
            time = load(offsets, 0) - (delay[row, ray] - np.floor(delay[row, ray]))
            pulse = (
                _sinc(time) * (_sinc(time * roll_off + 0.5) + _sinc(time * roll_off - 0.5)) * (math.pi / 4)
            )
            store(taps, start, load(taps, start) + pulse * real)
            store(taps, length + start, load(taps, length + start) + pulse * imaginary)


@kernel
def _sample(
    first: int, end: int, delay: Array, gain: Array, roll_off: float, offsets: Array, taps: Array
) -> None:
    for row in range(first, end):
        _add_rays(row, delay, gain, roll_off, offsets, taps[row])


def sample_rays(delay: Tensor, gain: Tensor, length: int, roll_off: float) -> Tensor:
    rows = len(delay)
    taps = torch.zeros(rows, 2, length + 2 * LANES, dtype=torch.float32, device="cpu")
    offsets = np.arange(1 - LANES // 2, 1 + LANES // 2, dtype=np.float32)
    arrays = [flat(tensor).reshape(rows, -1) for tensor in (delay, gain, taps)]
    launch(_sample, rows, arrays[0], arrays[1], float(roll_off), offsets, arrays[2])
    return torch.complex(taps[:, 0, LANES:-LANES], taps[:, 1, LANES:-LANES])


@kernel
def _weigh(
    first: int, end: int, length: int, signal: Array, starts: Array, weights: Array, out: Array
) -> None:
    for row in range(first, end):
        for place in range(len(starts)):
            window = load(signal, row * length + starts[place])
            out[row * len(starts) + place] = total(window * load(weights, place * LANES))


def weigh_windows(signal: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    out = empty(len(signal), len(starts))
    launch(
        _weigh, len(signal), signal.shape[1], flat(signal), flat(starts), flat(weights), flat(out), grain=8
    )
    return out
