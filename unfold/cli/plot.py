"""`unfold plot`."""

from argparse import Namespace
from pathlib import Path
from typing import Literal

from unfold.core.checks import FileName, checked
from unfold.core.errors import UnfoldError
from unfold.evaluation.plots import plot_results
from unfold.evaluation.tables import Row, label_rows, read_rows


@checked
def plot(
    sources: list[Path],
    out: FileName | None = None,
    x: Literal["ebn0_db", "snr_db"] = "ebn0_db",
    format: Literal["png", "pdf", "svg"] = "png",
) -> None:
    if not sources:
        raise UnfoldError("name one or more results folders, as in `unfold plot runs/a runs/b`")
    files = [source / "results.csv" if source.is_dir() else source for source in sources]
    longest: dict[tuple[str, float], Row] = {}  # two folders may hold the same point
    for row in (row for file in files for row in read_rows(file)):
        key = row["curve"], round(row["snr_db"], 6)
        if key not in longest or (row.get("frames") or 0) > (longest[key].get("frames") or 0):
            longest[key] = row
    name = ("compared_{}." if len(files) > 1 and out is None else "{}.") + format
    for path in plot_results(label_rows(list(longest.values())), Path(out or files[0].parent), x, name):
        print(f"Saved {path}")


def run(options: Namespace) -> None:
    settings = [word for word in options.overrides if "=" in word and not Path(word).exists()]
    plot(
        [Path(word) for word in options.overrides if word not in settings],
        **dict(s.split("=", 1) for s in settings),
    )
