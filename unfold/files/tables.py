"""Tables of real or complex numbers in CSV and similar text."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unfold.core.errors import UnfoldError
from unfold.files.text import Line, content_lines, pasted_rows

_SPACED_SIGN = re.compile(r"(?<=[\d.])\s*([+-])\s+(?=[\d.,eE+-]+\s?[ijIJ]\b)")  # MATLAB prints 1 + 2i


@dataclass(frozen=True)
class Table:
    """`values` is complex only if the text is; `names` are the cells of the header row, if it has one."""

    values: NDArray
    names: list[str] | None
    unfilled: tuple[str, ...] = ()  # further names, of columns that hold no numbers


def _number(cell: str, decimal_comma: bool) -> complex | float | None:
    text = cell.replace(" ", "").lower().replace("+-", "-").replace("*", "")
    if re.fullmatch(r"\([^ij]*\)", text):  # a spreadsheet's negative number, or a pair
        return None
    text = text.strip("()")
    if decimal_comma:
        text = text.replace(",", ".")
    if "_" in text or text.lstrip("+-") in ("i", "j"):  # Python would take both
        return None
    try:
        return complex(text[:-1] + "j") if text.endswith(("i", "j")) else float(text)
    except ValueError:
        return None


def _delimiter(lines: list[Line]) -> str:
    last = [line.text.strip() for line in lines if re.match(r"[\s\"'(]*[+-]?[\d.,]", line.text)][-3:]
    for delimiter in ";\t|":
        if last and all(delimiter in text for text in last):
            return delimiter
    if any(re.search(r"\d,\d+\S* +[+-]?\d+,\d", text) for text in last):
        return " "  # spaces between numbers with decimal commas
    return "," if any("," in text for text in last) else " "


def _counts_up(values: list[complex | float | None]) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and values == [values[0] + i for i in range(len(values))]  # type: ignore[operator]


def _without_remarks(cells: list[list[str]], rows: list[list[complex | float | None]]) -> None:
    """Cut off words to the right of the last column of numbers."""
    end = max(index + 1 for row in rows for index, value in enumerate(row) if value is not None)
    for texts, row in zip(cells, rows, strict=True):
        if all(re.fullmatch(r"[^\W\d]{2}.*|", text) for text in texts[end:]):
            del texts[end:], row[end:]


def _header(above: list[list[str]], width: int, spaced: bool) -> list[str] | None:
    """The columns' names. A row of units may follow them. Among spaces, a longer row is a title."""
    if not above or len(above[-1]) < width or (spaced and len(above[-1]) > width):
        return None
    last = above[-1][:width]
    is_units = len(set(last)) < width or any(cell.startswith(("(", "[")) for cell in last)
    return (is_units and len(above) > 1 and _header(above[-2:-1], width, spaced)) or last


def parse_table(text: str) -> Table:
    """Read rows of numbers. Titles and a header may precede them, labels may lead, and remarks may follow."""
    lines = [
        Line(line.number, _SPACED_SIGN.sub(r"\1", line.text)) for line in pasted_rows(content_lines(text))
    ]
    delimiter = _delimiter(lines)
    cells = [line.cells(delimiter) for line in lines]
    commas = any("," in cell and _number(cell, True) is not None for row in cells for cell in row)
    rows = [[_number(cell, commas) for cell in row] for row in cells]

    def is_data(index: int) -> bool:
        numbers = sum(value is not None for value in rows[index])
        return 2 * numbers > len(rows[index]) or (numbers > 0 and len(rows[index]) == len(rows[-1]))

    first = next((index for index in range(len(rows)) if is_data(index)), None)
    if first is None:
        raise UnfoldError("holds no rows of numbers")
    if first + 1 < len(rows) and _counts_up(rows[first][1:] if not cells[first][0] else rows[first]):
        first += 1  # pandas names columns 0, 1, 2, ...
    if any(value is not None for row in rows[first:] for value in row):
        _without_remarks(cells[first:], rows[first:])
    width = len(rows[first])
    names = _header(cells[:first], width, delimiter == " ")
    leading = [row[0] for row in rows[first:]]
    labelled = width > 1 and (
        all(value is None for value in leading)
        or bool(names and re.fullmatch(r"|index|idx|id|no\.?|row|n|unnamed: 0", names[0].lower()))
    )
    if commas and any("." in cell for row in cells[first:] for cell in row[labelled:]):
        raise UnfoldError("mixes commas and points in its numbers; save it with one decimal mark only")
    for line, row, texts in zip(lines[first:], rows[first:], cells[first:], strict=True):
        if len(row) != width:
            raise UnfoldError(f"line {line.number} has {len(row)} values, but the first row has {width}")
        if None in row[labelled:]:
            cell = texts[row.index(None, labelled)]
            raise UnfoldError(f"line {line.number}: {cell!r:.40} is not a number; correct or remove that row")
    values = np.array([row[labelled:] for row in rows[first:]])
    unfilled = next((row[width:] for row in cells[:first] if row[:width] == names), [])
    return Table(values, names[labelled:] if names else None, tuple(unfilled))
