"""Systematic encoders. Each maps information bits [frames, k] to parity bits [frames, n − k], as int8."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor, nn

from unfold.core import limits
from unfold.core.tensors import constant
from unfold.kernels.dispatch import twin


def padded_rows(matrix: sparse.csr_array, filler: int) -> NDArray[np.int64]:
    """The columns of each row's ones, [largest row weight, rows], padded with `filler`."""
    degrees = np.diff(matrix.indptr)
    width = max(1, int(degrees.max()))
    limits.check_size(width * len(degrees), 4 * limits.CODE_EDGES, "places (rows × largest row weight)")
    table = np.full((len(degrees), width), filler, np.int64)
    table[np.arange(width) < degrees[:, None]] = matrix.indices
    return np.ascontiguousarray(table.T)


@twin("gf2")
def staircase_parity(bits: Tensor, sources: Tensor) -> Tensor:
    """The running sum over checks of the bits that `sources` [slots, checks] lists for each."""
    return (bits[:, sources].sum(1).cumsum(1) & 1).to(torch.int8)


@twin("gf2")
def dense_parity(bits: Tensor, rows: Tensor) -> Tensor:
    """bits·rowsᵀ over GF(2), for rows packed eight to a byte, lowest bit first."""
    shifts = torch.arange(8, device=bits.device, dtype=torch.uint8)
    pieces = []
    with torch.autocast("cuda" if bits.is_cuda else "cpu", enabled=False):  # the sums must be exact
        for piece in rows.split(max(1, (1 << 21) // rows.shape[1])):
            dense = ((piece[..., None] >> shifts) & 1).flatten(1)[:, : bits.shape[1]]
            pieces.append((bits.float() @ dense.float().T).remainder(2).to(torch.int8))
    return torch.cat(pieces, 1)


class StaircaseEncoder(nn.Module):
    """Linear-time encoding for a matrix that ends in a staircase (an accumulator)."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        super().__init__()
        checks, n = matrix.shape
        self.parity_columns = np.arange(n - checks, n)
        self.sources = constant(padded_rows(matrix[:, : n - checks], n - checks))

    @staticmethod
    def fits(matrix: sparse.csr_array) -> bool:
        checks, n = matrix.shape
        staircase = (
            sparse.eye_array(checks) + sparse.eye_array(checks, k=-1) if checks > 1 else np.ones((1, 1))
        )
        return n > checks and (matrix[:, n - checks :] != sparse.csr_array(staircase)).nnz == 0

    def forward(self, bits: Tensor) -> Tensor:
        return staircase_parity(nn.functional.pad(bits, (0, 1)), self.sources.to(bits.device))


class DenseEncoder(nn.Module):
    """Encoding for any matrix, by Gaussian elimination. Redundant rows drop out."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        from unfold.kernels.cpu.gf2 import eliminate  # Numba is slow to import

        super().__init__()
        checks, n = matrix.shape
        limits.check_size(checks * n, limits.ELIMINATION_BITS, "entries in a matrix without a staircase")
        packed = np.zeros((checks, -(-n // 64) * 8), np.uint8)
        row, column = matrix.nonzero()
        np.bitwise_or.at(packed, (row, column >> 3), (1 << (column & 7)).astype(np.uint8))
        self.parity_columns = eliminate(packed.view(np.uint64), n)
        free = np.setdiff1d(np.arange(n), self.parity_columns)
        rows = np.zeros((len(self.parity_columns), -(-len(free) // 64) * 8), np.uint8)
        for start in range(0, len(rows), 256):
            dense = np.unpackbits(packed[start : min(start + 256, len(rows))], axis=1, bitorder="little")
            piece = np.packbits(dense.take(free, axis=1), axis=1, bitorder="little")
            rows[start : start + 256, : piece.shape[1]] = piece
        self.rows = constant(rows)

    def forward(self, bits: Tensor) -> Tensor:
        return dense_parity(bits, self.rows.to(bits.device))
