"""A power-of-two FFT for use inside kernels: Stockham's, on separate real and imaginary parts."""

import functools
from typing import Any

import numpy as np

from unfold.kernels.cpu.runtime import Array, inner
from unfold.kernels.cpu.simd import LANES, ZIPS, Vector, load, store

_LOW_1, _HIGH_1, _LOW_2, _HIGH_2, _LOW_4, _HIGH_4, _LOW_8, _HIGH_8 = ZIPS


def fits(size: int) -> bool:
    return size >= 2 * LANES and size & (size - 1) == 0


@functools.lru_cache(maxsize=8)
def twiddles(size: int) -> Array:
    """For strides 1, 2, 4 and 8: the real parts of size/2 factors, then their imaginary parts."""
    angles = [-2 * np.pi * (np.arange(size // 2) // stride * stride) / size for stride in (1, 2, 4, 8)]
    return np.concatenate([part(angle) for angle in angles for part in (np.cos, np.sin)]).astype(np.float32)


@inner
def _zip(stride: int, a: Vector, b: Vector) -> tuple[Vector, Vector]:
    if stride == 1:
        return _LOW_1(a, b), _HIGH_1(a, b)
    if stride == 2:
        return _LOW_2(a, b), _HIGH_2(a, b)
    if stride == 4:
        return _LOW_4(a, b), _HIGH_4(a, b)
    return _LOW_8(a, b), _HIGH_8(a, b)


@inner
def transform(work: Array, source: int, size: int, table: Any, inverse: bool) -> int:
    """The unscaled DFT of the signal at `source`. Gives the place of the result.

    `work` has two places, 0 and 2·size. Each holds `size` real parts and then `size` imaginary parts.
    """
    half = size // 2
    stride = 1
    stage = 0
    real, imaginary = (size, 0) if inverse else (0, size)  # swapping the parts inverts the transform
    while stride < size:
        target = 2 * size - source
        for i in range(0, half, LANES):
            a0, a1 = load(work, source + real + i), load(work, source + imaginary + i)
            b0, b1 = load(work, source + real + half + i), load(work, source + imaginary + half + i)
            sum0, sum1, gap0, gap1 = a0 + b0, a1 + b1, a0 - b0, a1 - b1
            if stride < LANES:
                w0, w1 = load(table, stage * size + i), load(table, stage * size + half + i)
                sum0, turned0 = _zip(stride, sum0, gap0 * w0 - gap1 * w1)
                sum1, turned1 = _zip(stride, sum1, gap0 * w1 + gap1 * w0)
                first = target + 2 * i
                step = LANES
            else:
                group = i & -stride
                c, s = table[np.uint64(group)], table[np.uint64(half + group)]
                turned0, turned1 = gap0 * c - gap1 * s, gap0 * s + gap1 * c
                first = target + group + i
                step = stride
            store(work, first + real, sum0)
            store(work, first + imaginary, sum1)
            store(work, first + step + real, turned0)
            store(work, first + step + imaginary, turned1)
        source = target
        stride = 2 * stride
        stage = stage + 1
    return source
