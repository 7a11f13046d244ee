"""Parity-check matrices in text: alist, quasi-cyclic, address tables, Matrix Market, and rows of 0 and 1."""

import io
import logging
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unfold.coding.matrices import BINARY_ONLY, as_binary, check_shape, from_addresses, from_edges, lifted
from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.files.text import Line, content_lines, pasted_rows

logger = logging.getLogger(__name__)
Rows = list[tuple[int, list[int]]]  # each line's number and integers
_WHOLE = re.compile(r"[+-]?\d{1,12}")


def _integers(cells: list[str]) -> list[int] | None:
    try:
        values = [int(cell) if _WHOLE.fullmatch(cell) else float(cell.replace(",", ".")) for cell in cells]
        return (
            [int(value) for value in values] if all(int(v) == v and abs(v) < 1e12 for v in values) else None
        )
    except (ValueError, OverflowError):
        return None


def _semicolon_rows(line: Line) -> list[Line]:
    """MATLAB's rows without its brackets, as in 1 0 1; 0 1 1."""
    pieces = line.text.strip().rstrip(";").split(";")
    several = len(pieces) > 1 and all(re.search(r"\d(,? +\d|,\d+,\d)", piece) for piece in pieces)
    return [Line(line.number, piece) for piece in pieces] if several else [line]


def _integer_rows(text: str) -> Rows:
    lines = [piece for line in pasted_rows(content_lines(text)) for piece in _semicolon_rows(line)]
    packed = bool(lines) and all(re.fullmatch(r"[01]{3,}", line.text.strip()) for line in lines[-2:])
    rows: Rows = []
    for line in lines:
        separators = r"[\s;|\[\]\"']+" if re.search(r"[;\t]|\d,0+[ e]", line.text) else r"[\s,|\[\]\"']+"
        cells = [cell.strip(",") for cell in re.split(separators, line.text) if cell.strip(",")]
        if packed and len(cells) == 1 and cells[0].isdigit():
            cells = list(cells[0])
        elif len(cells) == 1 and cells[0].count(",") > 1:
            cells = cells[0].split(",")
        if "-" in cells and any(
            cell.isdigit() for cell in cells
        ):  # the standards print a dash for a zero block
            cells = ["-1" if cell == "-" else cell for cell in cells]
        values = _integers(cells)
        if values:
            rows.append((line.number, values))
        elif cells and (rows or 2 * sum(_integers([cell]) is not None for cell in cells) > len(cells)):
            bad = next(cell for cell in cells if _integers([cell]) is None)
            raise UnfoldError(f"line {line.number}: {bad!r:.30} is not a whole number; {BINARY_ONLY}")
    if not rows:
        raise UnfoldError("holds no rows of whole numbers")
    return rows


def _parse_alist(rows: Rows) -> sparse.csr_array:
    header = rows[0][1]
    if len(header) == 3 and header[2] > 2:
        raise UnfoldError(f"is a non-binary alist over GF({header[2]}); {BINARY_ONLY}")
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


def _parse_quasi_cyclic(rows: Rows, lifting: int | None) -> tuple[sparse.csr_array, NDArray[np.int64]]:
    if min(rows[0][1]) < 1:
        raise UnfoldError(f"line {rows[0][0]}: a .qc file begins with three positive numbers: columns rows Z")
    columns, height, size = rows[0][1]
    if rows[1:] and len(rows[1][1]) == height > columns:
        columns, height = height, columns
    if lifting not in (None, size):
        raise UnfoldError(f"its header gives Z = {size}, but link.code_format.lifting is {lifting}")
    check_shape(height * size, columns * size)
    if len(rows) - 1 not in (height, height + 1):
        raise UnfoldError(f"has {len(rows) - 1} rows, but its header promises {height}; is it cut off?")
    table = _rectangle(rows[1:], columns)
    base, flags = table[:height], table[height:]
    if not np.isin(flags, (0, 1)).all():
        raise UnfoldError("the puncturing flags after the shifts must be 0 or 1")
    return lifted(base, size), np.flatnonzero(np.repeat(flags.ravel() == 0, size))


def _parse_matrix_market(banner: str, text: str) -> Any:
    import scipy.io

    lines = [" ".join(re.split(r"[\s,;|\"]+", line.text)).strip() for line in content_lines(text)]
    lines = lines[next((index for index, line in enumerate(lines) if line[:1].isdigit()), 0) :]
    sizes = _integers(lines[0].split()) if lines else None
    if not sizes or len(sizes) != 2 + ("coordinate" in banner.lower()):
        raise UnfoldError("its Matrix Market header lacks the line of sizes")
    check_shape(*sizes)
    entries = sizes[2] if sizes[2:] else sizes[0] * sizes[1]
    limits.check_size(entries, limits.ARRAY_VALUES, "values")
    if (sizes[2:] or "general" in banner.lower()) and len(lines) - 1 != entries:
        raise UnfoldError(f"has {len(lines) - 1} entries, but its header promises {entries}; is it cut off?")
    words = re.findall(r"[a-z-]+", banner.lower())[1:5]
    # As real numbers, since SciPy would take the 1 of an integer file's 1.5.
    header = " ".join(["%%MatrixMarket", *words]).replace("integer", "real")
    return scipy.io.mmread(
        io.BytesIO("\n".join([header, " ".join(map(str, sizes)), *lines[1:], ""]).encode())
    )


def dense_or_base(values: Any, lifting: int | None) -> Any:
    """A matrix of 0 and 1 as it is; with a `lifting`, a base matrix of shifts."""
    if sparse.issparse(values) or values.ndim != 2 or values.dtype.kind not in "iuf" or not values.size:
        return values
    whole = (values == np.round(values)).all() and values.min() >= -1 and values.max() < limits.CODE_BITS
    if lifting and whole:
        if values.max() >= lifting:
            logger.warning(
                "shifts up to %d are taken modulo Z = %d, as in 5G; WiMAX scales them", values.max(), lifting
            )
        return lifted(values.astype(np.int64), lifting)
    if whole and (other := values[(values != 0) & (values != 1)]).size:
        raise UnfoldError(
            f"holds {other[0]:g}; {BINARY_ONLY}. For a base matrix of shifts, give Z as link.code_format.lifting"
        )
    return values


def _looks_like_addresses(rows: Rows) -> bool:
    lengths = [len(row) for _, row in rows]
    distinct = all(len(set(row)) == len(row) > 1 and min(row) >= 0 for _, row in rows)
    return distinct and len(set(lengths)) > 1 and lengths[0] > 2 and lengths[0] >= lengths[1]


def parse_matrix(
    text: str, suffix: str = "", lifting: int | None = None, length: int | None = None
) -> tuple[sparse.csr_array, NDArray[np.int64]]:
    """The matrix in a text, and its punctured columns. Without a telling suffix, the content decides."""
    punctured = np.zeros(0, np.int64)
    if banner := re.search(r"%+\s*MatrixMarket.*", text[:4096], re.IGNORECASE):
        return as_binary(_parse_matrix_market(banner[0], text[banner.end() :])), punctured
    rows = _integer_rows(text)
    first = rows[0][1]
    second = rows[1][1] if len(rows) > 1 else []
    if len(first) > 3 and first in (list(range(len(first))), list(range(1, len(first) + 1))) and second:
        rows = rows[1:]  # a header row that numbers the columns
        if len(second) == len(first) + 1:
            rows = [(number, row[1:]) for number, row in rows]
        matrix = dense_or_base(_rectangle(rows, len(first)), lifting)
    elif len(first) == 3 and (suffix == ".qc" or (suffix != ".alist" and len(second) == max(first[:2]) > 3)):
        matrix, punctured = _parse_quasi_cyclic(rows, lifting)
    elif suffix != ".alist" and (
        _looks_like_addresses(rows) or (length and len(first) > 2 and max(first) > 1)
    ):
        if length is None:
            raise UnfoldError(
                "looks like a DVB-style table of addresses; give its n as link.code_format.length"
            )
        for line in content_lines(text):
            if re.search(r"(^|[,;]) *[,;] *\d", line.text):
                raise UnfoldError(f"line {line.number} has an empty cell among its addresses")
        matrix = from_addresses([row for _, row in rows], length, lifting)
    elif suffix == ".alist" or (len(first) in (2, 3) and first[0] > 1 and not lifting):
        matrix = _parse_alist(rows)
    else:
        matrix = dense_or_base(_rectangle(rows, len(first)), lifting)
    return as_binary(matrix), punctured
