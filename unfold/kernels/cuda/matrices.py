"""Twin of `shifted_inverse`: a program keeps a few matrices in its registers through all Gauss-Jordan steps."""

import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, larger, launch, load_pair, store_pair

_ENTRIES = 1024  # of a program, unless one matrix has more


@kernel
def _invert(
    matrix: tl.tensor,
    diagonals: tl.tensor,
    result: tl.tensor,
    frame_step: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    size: tl.tensor,
    places: tl.tensor,
    count: tl.tensor,
    SIDE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)[:, None, None]
    frame, place = index // places, index % places
    i, j = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    inside, entry = (index < count) & (i < size) & (j < size), (frame * size + i) * size + j
    shifts = diagonals + frame * size * places + place
    w0, w1 = load_pair(matrix, frame * frame_step + i * row_step + j * column_step, inside)
    w0 += tl.where(i == j, tl.load(shifts + i * places, (index < count) & (i < size), 1.0), 0.0)
    for pivot in range(size):
        r0 = tl.sum(tl.where(i == pivot, w0, 0.0), 1, keep_dims=True)
        r1 = tl.sum(tl.where(i == pivot, w1, 0.0), 1, keep_dims=True)
        c0 = tl.sum(tl.where(j == pivot, w0, 0.0), 2, keep_dims=True)
        c1 = tl.sum(tl.where(j == pivot, w1, 0.0), 2, keep_dims=True)
        own = tl.sum(tl.where(j == pivot, r0, 0.0), 2, keep_dims=True)
        inverse = 1 / larger(own, tl.load(shifts + pivot * places, index < count, 1.0))
        r0, r1 = tl.where(j == pivot, 1.0, r0) * inverse, tl.where(j == pivot, 0.0, r1) * inverse
        c0, c1 = tl.where(i == pivot, -1.0, c0), tl.where(i == pivot, 0.0, c1)
        kept = (i != pivot) & (j != pivot)
        w0 = tl.where(kept, w0, 0.0) - (c0 * r0 - c1 * r1)
        w1 = tl.where(kept, w1, 0.0) - (c0 * r1 + c1 * r0)
    store_pair(result, entry * places + place, w0, w1, inside)


def shifted_inverse(matrix: Tensor, diagonals: Tensor) -> Tensor:
    frames, size, places = diagonals.shape
    side, result = triton.next_power_of_2(size), matrix.new_empty(frames, size, size, places)
    tile = min(64, max(1, _ENTRIES // side**2))
    matrix = matrix.resolve_conj().resolve_neg().expand(frames, size, size)
    given = matrix, dense(diagonals), result, *matrix.stride(), size, places, frames * places
    warps = min(16, max(4, side**2 // 256))
    launch(_invert, triton.cdiv(frames * places, tile), *given, warps=warps, SIDE=side, TILE=tile)
    return result
