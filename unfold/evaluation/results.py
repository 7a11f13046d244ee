"""Curves in hand: as rows, a table, a plot or a file."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from matplotlib.figure import Figure
from pydantic import Field

from unfold.core.checks import FileName, Real, checked
from unfold.core.errors import SettingError, UnfoldError, suggest
from unfold.evaluation import claims, display, pgfplots, plots
from unfold.evaluation.claims import Estimate
from unfold.evaluation.store import Point, ResultFolder
from unfold.evaluation.tables import Row, label_rows, read_rows, write_rows

Level = Literal["ebn0_db", "snr_db"]
Measure = Literal["fer", "ber", "nmse_db"]


def _longest(rows: Iterable[Row]) -> list[Row]:
    """Two sources may hold the same point. Its frames are the same, so they must not be counted twice."""
    kept: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        key = row["curve"], row["receiver"], round(row["snr_db"], 6), row.get("iteration")
        if key not in kept or (row.get("frames") or 0) > (kept[key].get("frames") or 0):
            kept[key] = row
    named = label_rows([row | {"curve": f"{row['curve']} {row['receiver']}"} for row in kept.values()])
    return [row | {"label": each["label"]} for row, each in zip(kept.values(), named, strict=True)]


def _unmarked(label: str) -> str:
    return re.sub(r" \((bound|genie)\)", "", label)


def _folder(source: str | Path) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise SettingError(
            "sources", f"give each folder as an argument of its own, got a {type(source).__name__}"
        )
    return Path(source).expanduser()


class Results:
    """The points of one or more curves. A notebook shows them as a table, and `a + b` holds the curves of both.

    Args:
        rows: dicts with the columns of results.csv. `evaluate` and `Results.load` make them.
        iterations: the same after each turbo iteration, as in iterations.csv.

    Attributes:
        rows: one dict for each point, with its `label`, levels in dB, counts, rates and their 95 % intervals.
        iterations: one dict for each point and turbo iteration.
    """

    def __init__(self, rows: Iterable[Row], iterations: Iterable[Row] = ()) -> None:
        self.rows, self.iterations = _longest(rows), _longest(iterations)

    @classmethod
    def _of(cls, points: list[Point]) -> "Results":
        return cls(
            [point.row() for point in points], [row for point in points for row in point.iteration_rows()]
        )

    @classmethod
    def load(cls, *sources: str | Path) -> "Results":
        """Read all the curves in `sources`: folders of results, or their results.csv files."""
        if not sources:
            raise UnfoldError("name one or more results folders")
        found = cls([])
        for source in map(_folder, sources):
            points = ResultFolder(source).points() if source.is_dir() else []
            found += (
                cls._of(points)
                if points
                else cls(read_rows(source / "results.csv" if source.is_dir() else source))
            )
        return found

    def __add__(self, other: "Results") -> "Results":
        if not isinstance(other, Results):
            return NotImplemented
        return Results([*self.rows, *other.rows], [*self.iterations, *other.iterations])

    def __radd__(self, other: object) -> "Results":
        return self if other == 0 else NotImplemented  # as `sum` begins

    def __repr__(self) -> str:
        return display.as_text(self.rows)

    def _repr_html_(self) -> str:
        return display.as_html(self.rows)

    @property
    def labels(self) -> list[str]:
        """One for each curve: its receiver, and whatever else tells it from the others."""
        return list(dict.fromkeys(row["label"] for row in self.rows))

    def _whole_label(self, label: str | None) -> str:
        """That of the one curve which `label` names, with or without what was added to the name that it was given."""
        for names in (
            lambda row: label in (None, row["label"]),
            lambda row: _unmarked(row["label"]) == _unmarked(label or ""),
            lambda row: row["receiver"] == _unmarked(label or ""),
        ):
            if len(found := {row["label"] for row in self.rows if names(row)}) == 1:
                return found.pop()
        raise SettingError("label", f"must name one curve; {suggest(label or '', self.labels)}")

    def to_dataframe(self) -> Any:
        """The rows as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise UnfoldError("a DataFrame needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows)

    @checked
    def plot(self, y: Measure = "fer", x: Level = "ebn0_db") -> Figure:
        """A Matplotlib figure of `y` over `x`, with a line for each curve and bars for the 95 % intervals."""
        figure = plots.draw(self.rows, x, y, ", ".join(dict.fromkeys(row["link"] for row in self.rows)))
        if figure is None:
            raise SettingError("y", f"no curve has values of {y}")
        return figure

    @checked
    def crossing(
        self,
        target: Annotated[Real, Field(gt=0, lt=1)],
        y: Literal["fer", "ber"] = "fer",
        label: str | None = None,
        x: Level = "ebn0_db",
    ) -> Estimate:
        """The level in dB from which a curve stays below a target, interpolated on a logarithmic scale.

        Args:
            target: the error rate.
            y: which rate.
            label: which of the `labels`, if there are several. A curve's own name will do, if no other has it.
            x: which level.

        Returns:
            `value`, and `low` and `high` where the ends of the points' 95 % intervals cross. The value is NaN,
                and an end infinite, unless points with errors lie on both sides of the target.
        """
        label = self._whole_label(label)
        rows = [row | {"x": row[x]} for row in self.rows if row["label"] == label]
        if any(
            row.get(key) is None
            for row in rows
            for key in (f"{y}_low", f"{y}_high", "fer_high", "frame_errors")
        ):
            raise UnfoldError("these rows have no intervals; load the folder, or a whole results.csv")
        found = claims.crossing({"": rows}, "", rows[0]["label"], y, target)
        if any(row[y] == 0 for row in rows) and not any(0 < row[y] <= target for row in rows):
            return Estimate(float("nan"), found.low, found.high)
        return found

    @checked
    def save(self, path: FileName, y: Measure = "fer", x: Level = "ebn0_db") -> None:
        """Write a file whose kind its name gives.

        Args:
            path: .pdf, .png or .svg for the plot; .csv for the rows; .dat for a table that pgfplots reads.
            y: what a plot shows.
            x: the level of a plot or of a .dat table.
        """
        path = Path(path)
        if (kind := path.suffix.lower()) not in (".pdf", ".png", ".svg", ".csv", ".dat"):
            raise SettingError("path", f"must end in .pdf, .png, .svg, .csv or .dat, got {path.name!r}")
        if kind == ".csv":
            columns = dict.fromkeys(key for row in self.rows for key in row)
            columns["label"] = columns.pop("label", None)  # last, where a cut can spoil no number
            write_rows(path, [columns | row for row in self.rows])
        elif kind == ".dat":
            pgfplots.write_table(path, self.rows, x)
        else:
            plots.save(self.plot(y, x), path)
