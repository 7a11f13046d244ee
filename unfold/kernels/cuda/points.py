"""Twins of `unfold.modulation.constellation`. A program holds a tile of [symbols, one axis's points]."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.constellation import bit_prior, is_one, log_sum, softmax, tile
from unfold.kernels.cuda.runtime import dense, kernel, launch, load_pair, store_pair


@kernel
def _over_axes(
    llr: tl.tensor,
    places: tl.tensor,
    points: tl.tensor,
    values: tl.tensor,
    spreads: tl.tensor,
    out: tl.tensor,
    axes: tl.tensor,
    size: tl.tensor,
    count: tl.tensor,
    DEMAP: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`values` and `spreads` are what the samples say if it demaps, and otherwise get the moments."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    at = index // size * axes * BITS * size + index % size
    inside = index < count
    m0 = tl.zeros([BLOCK], tl.float32)
    m1, spread = m0, m0
    for axis in range(axes):
        label = (axis << BITS) + tl.arange(0, 1 << BITS)[None, :]
        metric = tl.zeros([BLOCK, 1 << BITS], tl.float32)
        a, b = tl.load(points + 2 * label), tl.load(points + 2 * label + 1)
        for bit in range(BITS):
            metric += bit_prior(
                tl.load(llr + at + tl.load(places + axis * BITS + bit) * size, inside, 0.0), bit, BITS
            )
        if DEMAP:
            q0, q1 = load_pair(values, index, inside)
            metric += (
                2 * (a * q0[:, None] + b * q1[:, None])
                - (a * a + b * b) * tl.load(spreads + index, inside, 0.0)[:, None]
            )
            for bit in range(BITS):
                place = at + tl.load(places + axis * BITS + bit) * size
                ones = is_one(bit, BITS)
                tl.store(
                    out + place,
                    log_sum(metric, ~ones) - log_sum(metric, ones) - tl.load(llr + place, inside, 0.0),
                    inside,
                )
        else:
            weight = softmax(metric)
            own0, own1 = tl.sum(weight * a, 1), tl.sum(weight * b, 1)
            c0, c1 = a - own0[:, None], b - own1[:, None]
            m0 = m0 + own0
            m1 = m1 + own1
            spread = spread + tl.sum(weight * (c0 * c0 + c1 * c1), 1)
    if not DEMAP:
        store_pair(values, index, m0, m1, inside)
        tl.store(spreads + index, spread, inside)


def _run(llr: Tensor, places: Tensor, points: Tensor, *others: Tensor, demaps: bool) -> None:
    rows, _, size = llr.shape
    axes, bits = places.shape
    tensors = (*map(dense, (llr, places, points)), *others)
    block = tile(bits)
    launch(
        _over_axes,
        triton.cdiv(rows * size, block),
        *tensors,
        axes,
        size,
        rows * size,
        DEMAP=demaps,
        BITS=bits,
        BLOCK=block,
    )


def point_moments(llr: Tensor, places: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = (llr.new_empty(llr.shape[::2], dtype=kind) for kind in (torch.complex64, torch.float32))
    _run(llr, places, points, mean, variance, variance, demaps=False)
    return mean, variance


def point_llrs(linear: Tensor, precision: Tensor, llr: Tensor, places: Tensor, points: Tensor) -> Tensor:
    out = llr.new_empty(llr.shape)
    _run(llr, places, points, dense(linear), dense(precision, *linear.shape), out, demaps=True)
    return out
