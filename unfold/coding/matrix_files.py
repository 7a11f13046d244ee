"""Parity-check matrices in files."""

import logging
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unfold.coding.matrices import as_binary, check_shape, from_edges, rank
from unfold.coding.matrix_text import dense_or_base, parse_matrix
from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.files import arrays
from unfold.files.access import check_archive, write_bytes
from unfold.files.text import read_text

logger = logging.getLogger(__name__)
_PCHK_MARK = b"\x80P\0\0"


def _read_pchk(path: Path) -> sparse.csr_array:
    """Radford Neal's: the mark, rows and columns; then each row's negated number and its columns, from 1; then 0."""
    limits.check_size(path.stat().st_size // 4, limits.CODE_EDGES + 2 * limits.CODE_BITS, "entries")
    words = np.fromfile(path, "<i4").astype(np.int64)
    if len(words) >= 3:
        check_shape(words[1], words[2])
    if len(words) < 5 or words[-1] != 0:
        raise UnfoldError("is a cut-off pchk file; copy it again")
    entries = words[3:-1]
    shape = (int(words[1]), int(words[2]))
    if entries[0] > 0 or not entries.all() or entries.min() < -shape[0] or entries.max() > shape[1]:
        raise UnfoldError(f"lists an index outside its {shape[0]} rows and {shape[1]} columns")
    rows = -entries[entries < 0][np.cumsum(entries < 0) - 1] - 1
    return from_edges(rows[entries > 0], entries[entries > 0] - 1, shape)


def _upright(matrix: sparse.csr_array, transpose: bool | None, path: Path) -> sparse.csr_array:
    """More checks than bits are either redundant ones, or a file that has its rows first."""
    checks, bits = matrix.shape
    if transpose is None and checks > bits:
        transpose = bits > 4096 or rank(matrix) > 0.8 * bits
        logger.warning(
            "%s: has more checks than bits as written, and is taken as %d checks on %d bits; "
            "link.code_format.transpose=%s takes it the other way",
            path,
            *(sorted(matrix.shape) if transpose else matrix.shape),
            str(not transpose).lower(),
        )
    return as_binary(matrix.T) if transpose else matrix


def _is_scipy_sparse(path: Path) -> bool:
    if path.suffix.lower() != ".npz":
        return False
    check_archive(path, limits.STORED_BYTES)
    with zipfile.ZipFile(path) as archive:
        return "format.npy" in archive.namelist()


def read_matrix(
    path: Path,
    lifting: int | None = None,
    length: int | None = None,
    variable: str | None = None,
    transpose: bool | None = None,
) -> tuple[sparse.csr_array, NDArray[np.int64]]:
    """The matrix in a file, and its punctured columns. Call it inside `reading`."""
    punctured = np.zeros(0, np.int64)
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == _PCHK_MARK:
        matrix = _read_pchk(path)
    elif _is_scipy_sparse(path):
        matrix = sparse.load_npz(path)
    elif arrays.holds_arrays(path):
        choice = "choose one with link.code_format.variable=NAME"
        matrix = dense_or_base(arrays.read_matrix_or_array(path, variable, choice), lifting)
    else:
        matrix, punctured = parse_matrix(
            read_text(path, any_code_page=True), path.suffix.lower(), lifting, length
        )
    matrix = _upright(as_binary(matrix), transpose, path)
    if length not in (None, matrix.shape[1]):
        raise UnfoldError(f"has {matrix.shape[1]} columns, but link.code_format.length is {length}")
    return matrix, punctured


def write_alist(matrix: sparse.csr_array, path: Path) -> None:
    """Write MacKay's alist format, with lists padded by zeros."""
    sides = [sparse.csr_array(matrix.T).sorted_indices(), matrix]
    degrees = [np.diff(side.indptr) for side in sides]
    lines = [matrix.shape[::-1], [degree.max() for degree in degrees], *degrees]
    for side, degree in zip(sides, degrees, strict=True):
        width = degree.max()
        lines += [[*row, *[0] * (width - len(row))] for row in np.split(side.indices + 1, side.indptr[1:-1])]
    write_bytes(path, "".join(" ".join(map(str, line)) + "\n" for line in lines).encode())
