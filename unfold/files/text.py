"""Decoding text files, and splitting them into rows of cells."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from unfold.core import limits
from unfold.core.errors import UnfoldError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A)|%|//).*")  # spreadsheets' #N/A and #REF! are cells
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x1A]) | {0x2212: "-", 0x2013: "-"}


def read_text(path: Path, *, any_code_page: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines.

    A legacy code page cannot be told from the bytes, so it is refused, unless the caller reads only ASCII.
    """
    limits.check_size(path.stat().st_size, limits.TEXT_BYTES, "bytes of text")
    return decode_text(path.read_bytes(), any_code_page=any_code_page)


def decode_text(data: bytes, *, any_code_page: bool = False) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not any_code_page or encoding != "utf-8-sig":
            line = data[: error.start].count(b"\n") + 1
            raise UnfoldError(f"line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise UnfoldError("is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text.rstrip("\0\x1a"))


@dataclass(frozen=True)
class Line:
    """A line that holds something, without its comment. `number` counts from 1."""

    number: int
    text: str

    def cells(self, delimiter: str) -> list[str]:
        """The line's cells, unquoted and trimmed, without empty ones at its end."""
        if delimiter == " ":
            cells = [cell.strip("\"'") for cell in self.text.split()]
        else:
            row = next(csv.reader([self.text], delimiter=delimiter, skipinitialspace=True))
            cells = [cell.strip().strip("'") for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def content_lines(text: str) -> list[Line]:
    """The lines of a table of numbers, less comments (#, % and //), blank lines and empty rows."""
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if "#" in line or "%" in line or "/" in line:
            line = _COMMENT.sub("", line)
        if line.strip(" \t,;\"'|") and not line.lower().startswith(("sep=", "```")):
            lines.append(Line(number, line.rstrip()))
    return lines


def pasted_rows(lines: list[Line]) -> list[Line]:
    """The rows of a matrix pasted from MATLAB or Python, as in `H = [1, 0; 0, 1];`. Other lines stay as they are."""
    text = "\n".join(line.text for line in lines)
    opening = re.search(r"^\s*\"?([\w.]+ *= *)?([\w.]+ *\( *)*\[(?=[\s\[(.]*[+-]?\.?\d)", text, re.MULTILINE)
    end = text.rfind("]")
    if not opening or end < opening.end() or re.search(r"\n[\s\"']*[+-]?\d", text[end:]):
        return lines
    body, index = text[opening.end() : end], text.count("\n", 0, opening.end())
    if re.search(r"(?<!\d)\.\.\.(?! *\n)", body):
        raise UnfoldError("is a printout with ... in place of entries; save the whole matrix")
    body = re.sub(r"(?<=[\d.]) +(?=[+-][\d.]+(e[+-]?\d+)? *j)| +(?=j)", "", body)  # NumPy prints 1. +0.5j
    # In a list of lists only a bracket ends a row, because NumPy wraps long ones.
    pieces, rows = re.split(r"(\])" if "[" in body else r"(;|(?<!\.\.\.)\n)", body), []
    for piece in pieces:
        if cells := re.sub(r"\.\.\.|[\[\];\n]", " ", piece).strip(" \t,"):
            rows.append(Line(lines[index].number, re.sub(r"\s*,\s*", " ", cells)))
        index += piece.count("\n")
    return rows
