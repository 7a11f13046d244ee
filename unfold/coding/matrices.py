"""Checking and building sparse binary matrices."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unfold.core import limits
from unfold.core.errors import UnfoldError

logger = logging.getLogger(__name__)
BINARY_ONLY = "only binary codes are supported"
_DVB_GROUP = 360


def check_shape(checks: int, bits: int, edges: int = 0) -> None:
    if checks < 1 or bits < 2:
        raise UnfoldError(f"a parity-check matrix needs a row and two columns, got {checks} by {bits}")
    limits.check_size(bits, limits.CODE_BITS, "columns")
    limits.check_size(checks, limits.CODE_BITS, "rows")
    limits.check_size(edges, limits.CODE_EDGES, "ones")


def as_binary(matrix: Any) -> sparse.csr_array:
    """A dense or sparse matrix as sorted CSR, after checking that it holds only zeros and ones."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise UnfoldError(f"expected a real matrix, got {matrix.dtype} of shape {list(matrix.shape)}")
    check_shape(*matrix.shape)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    result = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    if (result.data != 1).any():
        raise UnfoldError(f"the matrix holds {result.data[result.data != 1][0]:g}; {BINARY_ONLY}")
    if result.nnz == 0:
        raise UnfoldError("the matrix holds no ones")
    check_shape(result.shape[0], result.shape[1], result.nnz)
    return result.astype(np.int32)


def from_edges(checks: Any, bits: Any, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(bits), np.int32), (checks, bits)), shape=shape)


def lifted(base: NDArray[np.int64], size: int) -> sparse.csr_array:
    """Shift s joins row r of a block to its column (r + s) mod `size`; −1 is a zero block."""
    if base.min() < -1:
        raise UnfoldError(f"shifts must be -1 or more, got {base.min()}")
    block_row, block_column = np.nonzero(base >= 0)
    shape = (len(base) * size, base.shape[1] * size)
    check_shape(*shape, len(block_row) * size)
    inside = np.arange(size)
    checks = block_row[:, None] * size + inside
    bits = block_column[:, None] * size + (inside + base[block_row, block_column, None]) % size
    return from_edges(checks.ravel(), bits.ravel(), shape)


def from_addresses(table: list[list[int]], length: int, group: int | None) -> sparse.csr_array:
    """DVB's rule: bit i of a row's group joins the checks (address + i·checks/group) mod checks; then a staircase."""
    highest = max(map(max, table))
    fitting = [
        size
        for size in ([group] if group else range(_DVB_GROUP, 0, -1))
        if length - size * len(table) > highest and length % size == 0
    ]
    if not fitting or min(map(min, table)) < 0:
        raise UnfoldError(f"its {len(table)} rows of addresses up to {highest} fit no code of {length} bits")
    size = fitting[0]
    checks = length - fitting[0] * len(table)
    if size != (group or _DVB_GROUP):
        logger.warning(
            "DVB's groups of 360 bits do not fit n = %d, so a row of addresses serves %d; "
            "link.code_format.lifting sets that",
            length,
            size,
        )
    check_shape(checks, length, size * sum(map(len, table)) + 2 * checks)
    inside = np.arange(size)
    addresses = np.concatenate(table)[:, None]
    first = size * np.repeat(np.arange(len(table)), list(map(len, table)))[:, None]
    message = from_edges(
        ((addresses + inside * (checks // size)) % checks).ravel(),
        (first + inside).ravel(),
        (checks, length - checks),
    )
    return sparse.csr_array(sparse.hstack([message, sparse.eye(checks) + sparse.eye(checks, k=-1)]))


def rank(matrix: sparse.csr_array) -> int:
    """Over GF(2), for a matrix of few columns."""
    pivots: dict[int, int] = {}
    for columns in np.split(matrix.indices, matrix.indptr[1:-1]):
        row = sum(1 << column for column in columns.tolist())
        while row and row.bit_length() in pivots:
            row ^= pivots[row.bit_length()]
        if row:
            pivots[row.bit_length()] = row
    return len(pivots)
