"""Parity-check matrices in files: alist, quasi-cyclic, dense text, NumPy, SciPy and MATLAB."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.files import arrays
from unfold.files.access import check_archive, write_bytes
from unfold.files.text import content_lines, read_text

Rows = list[tuple[int, list[int]]]  # each line's number and integers
_WHOLE = re.compile(r"[+-]?\d{1,12}")
_BINARY_ONLY = "only binary codes are supported"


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
        raise UnfoldError(f"the matrix holds {result.data[result.data != 1][0]:g}; {_BINARY_ONLY}")
    if result.nnz == 0:
        raise UnfoldError("the matrix holds no ones")
    check_shape(result.shape[0], result.shape[1], result.nnz)
    return result.astype(np.int32)


def from_edges(checks: Any, bits: Any, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(bits), np.int32), (checks, bits)), shape=shape)


def _integers(cells: list[str]) -> list[int] | None:
    try:
        values = [int(cell) if _WHOLE.fullmatch(cell) else float(cell.replace(",", ".")) for cell in cells]
        return (
            [int(value) for value in values] if all(int(v) == v and abs(v) < 1e12 for v in values) else None
        )
    except (ValueError, OverflowError):
        return None


def _integer_rows(text: str) -> Rows:
    lines = content_lines(text)
    packed = bool(lines) and all(re.fullmatch(r"[01]{3,}", line.text.strip()) for line in lines[-2:])
    rows: Rows = []
    for line in lines:
        separators = r"[\s;|\[\]\"']+" if re.search(r"[;\t]|\d,0+[ e]", line.text) else r"[\s,|\[\]\"']+"
        cells = [cell.strip(",") for cell in re.split(separators, line.text) if cell.strip(",")]
        if packed and len(cells) == 1 and cells[0].isdigit():
            cells = list(cells[0])
        elif len(cells) == 1 and cells[0].count(",") > 1:
            cells = cells[0].split(",")
        values = _integers(cells)
        if values:
            rows.append((line.number, values))
        elif cells and (rows or 2 * sum(_integers([cell]) is not None for cell in cells) > len(cells)):
            bad = next(cell for cell in cells if _integers([cell]) is None)
            raise UnfoldError(f"line {line.number}: {bad!r:.30} is not a whole number; {_BINARY_ONLY}")
    if not rows:
        raise UnfoldError("holds no rows of whole numbers")
    return rows


def _parse_alist(rows: Rows) -> sparse.csr_array:
    header = rows[0][1]
    if len(header) == 3 and header[2] > 2:
        raise UnfoldError(f"is a non-binary alist over GF({header[2]}); {_BINARY_ONLY}")
    if header[2:] not in ([], [2]) or len(header) < 2:
        raise UnfoldError(f"line {rows[0][0]}: an alist begins with its numbers of columns and rows")
    bits, checks = header[:2]
    check_shape(checks, bits)
    values = np.array([value for _, row in rows[1:] for value in row], np.int64)
    cut_off = UnfoldError("is cut off: it holds fewer entries than its header promises; copy it again")
    if len(values) < 2 + bits + checks:
        raise cut_off
    bit_degrees, check_degrees, entries = np.split(values[2:], [bits, bits + checks])
    edges = int(bit_degrees.sum())
    if values.min() < 0 or edges != check_degrees.sum():
        raise UnfoldError("its column and row weights disagree; check lines 3 and 4 of the alist")
    entries = entries[entries != 0] - 1  # zeros are padding
    if len(entries) < 2 * edges:
        raise cut_off
    if len(entries) > 2 * edges:
        raise UnfoldError(f"lists {len(entries)} entries, but its weights add up to {2 * edges}")
    if edges and (entries[:edges].max() >= checks or entries[edges:].max() >= bits):
        raise UnfoldError(f"lists an index outside its {checks} rows and {bits} columns")
    by_column = from_edges(entries[:edges], np.repeat(np.arange(bits), bit_degrees), (checks, bits))
    by_row = from_edges(np.repeat(np.arange(checks), check_degrees), entries[edges:], (checks, bits))
    if (by_column != by_row).nnz:
        raise UnfoldError("its column lists and row lists describe different matrices; copy it again")
    return by_row


def _rectangle(rows: Rows, width: int) -> NDArray[np.int64]:
    for number, row in rows:
        if len(row) != width:
            raise UnfoldError(f"line {number} has {len(row)} entries, expected {width}; is the file cut off?")
    return np.array([row for _, row in rows], np.int64)


def _parse_quasi_cyclic(rows: Rows) -> tuple[sparse.csr_array, NDArray[np.int64]]:
    if len(rows[0][1]) != 3 or min(rows[0][1]) < 1:
        raise UnfoldError(f"line {rows[0][0]}: a .qc file begins with three positive numbers: columns rows Z")
    columns, height, size = rows[0][1]
    check_shape(height * size, columns * size)
    if len(rows) - 1 not in (height, height + 1):
        raise UnfoldError(f"has {len(rows) - 1} rows, but its header promises {height}; is it cut off?")
    table = _rectangle(rows[1:], columns)
    base, flags = table[:height], table[height:]
    if base.min() < -1 or not np.isin(flags, (0, 1)).all():
        raise UnfoldError("shifts must be -1 or more, and the puncturing flags after them 0 or 1")
    block_row, block_column = np.nonzero(base >= 0)
    check_shape(height * size, columns * size, len(block_row) * size)
    inside = np.arange(size)
    checks = block_row[:, None] * size + inside
    bits = block_column[:, None] * size + (inside + base[block_row, block_column, None]) % size
    punctured = np.flatnonzero(np.repeat(flags.ravel() == 0, size))
    return from_edges(checks.ravel(), bits.ravel(), (height * size, columns * size)), punctured


def parse_matrix(text: str, suffix: str = "") -> tuple[sparse.csr_array, NDArray[np.int64]]:
    """The matrix in a text, and its punctured columns. Without a telling suffix, the content decides."""
    rows = _integer_rows(text)
    first = rows[0][1]
    second = rows[1][1] if len(rows) > 1 else []
    if len(first) > 3 and first in (list(range(len(first))), list(range(1, len(first) + 1))) and second:
        rows = rows[1:]  # a header row that numbers the columns
        if len(second) == len(first) + 1:
            rows = [(number, row[1:]) for number, row in rows]
        matrix = _rectangle(rows, len(first))
    elif suffix == ".qc" or (suffix != ".alist" and len(first) == 3 and len(second) == first[0] > 3):
        matrix, punctured = _parse_quasi_cyclic(rows)
        return as_binary(matrix), punctured
    elif suffix == ".alist" or (len(first) in (2, 3) and first[0] > 1):
        matrix = _parse_alist(rows)
    else:
        matrix = _rectangle(rows, len(first))
    return as_binary(matrix), np.zeros(0, np.int64)


def read_matrix(path: Path) -> tuple[sparse.csr_array, NDArray[np.int64]]:
    """The matrix in a file, and its punctured columns. Call it inside `reading`."""
    suffix = path.suffix.lower()
    if suffix not in arrays.SUFFIXES:
        return parse_matrix(read_text(path, any_code_page=True), suffix)
    if suffix == ".npz":
        check_archive(path, limits.STORED_BYTES)
        with zipfile.ZipFile(path) as archive:
            if "format.npy" in archive.namelist():
                return as_binary(sparse.load_npz(path)), np.zeros(0, np.int64)
    return as_binary(arrays.read_array(path, None, "save the matrix alone")), np.zeros(0, np.int64)


def write_alist(matrix: sparse.csr_array, path: Path) -> None:
    """Write MacKay's alist format, with lists padded by zeros."""
    sides = [sparse.csr_array(matrix.T).sorted_indices(), matrix]
    degrees = [np.diff(side.indptr) for side in sides]
    lines = [matrix.shape[::-1], [degree.max() for degree in degrees], *degrees]
    for side, degree in zip(sides, degrees, strict=True):
        width = degree.max()
        lines += [[*row, *[0] * (width - len(row))] for row in np.split(side.indices + 1, side.indptr[1:-1])]
    write_bytes(path, "".join(" ".join(map(str, line)) + "\n" for line in lines).encode())
