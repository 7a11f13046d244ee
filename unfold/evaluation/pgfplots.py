"""Curves as one table for pgfplots."""

import math
import re
from pathlib import Path

from unfold.evaluation.tables import Row
from unfold.files.access import write_bytes

_COLUMNS = [f"{y}{end}" for y in ("fer", "ber", "nmse_db") for end in ("", "_low", "_high")]


def write_table(path: Path, rows: list[Row], x: str) -> None:
    """A line for each level, and columns NAME_fer, NAME_fer_low and so on for each curve. A gap is nan."""
    names: dict[str, str] = {}
    for label in dict.fromkeys(row["label"] for row in rows):
        name = re.sub(r"[^A-Za-z0-9]+", "_", label).strip("_") or "curve"
        while name in names.values():
            name += "_"
        names[label] = name
    cells = {(round(row[x], 6), row["label"]): row for row in rows}

    def cell(level: float, label: str, column: str) -> str:
        value = cells.get((level, label), {}).get(column)
        return "nan" if value is None or not math.isfinite(value) else f"{value:.6g}"

    columns = [(label, column) for label in names for column in _COLUMNS]
    lines = [f"# {name}: {ascii(label)[1:-1]}" for label, name in names.items()]
    lines.append(" ".join([x, *(f"{names[label]}_{column}" for label, column in columns)]))
    for level in sorted({level for level, _ in cells}):
        lines.append(" ".join([f"{level:g}", *(cell(level, *each) for each in columns)]))
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode())
