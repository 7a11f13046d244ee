"""`unfold plot`."""

from argparse import Namespace
from pathlib import Path
from typing import Literal

from unfold.core.checks import FileName, checked
from unfold.core.errors import UnfoldError
from unfold.evaluation.plots import plot_results
from unfold.evaluation.results import Results


@checked
def plot(
    sources: list[Path],
    out: FileName | None = None,
    x: Literal["ebn0_db", "snr_db"] = "ebn0_db",
    format: Literal["png", "pdf", "svg", "dat"] = "png",
) -> None:
    if not sources:
        raise UnfoldError("name one or more results folders, as in `unfold plot runs/a runs/b`")
    files = [source / "results.csv" if source.is_dir() else source for source in sources]
    results, folder = Results.load(*files), Path(out or files[0].parent)
    name = ("compared_{}." if len(files) > 1 and out is None else "{}.") + format
    if format == "dat":
        results.save(table := folder / name.format("curves"), x=x)
    for path in [table] if format == "dat" else plot_results(results.rows, folder, x, name):
        print(f"Saved {path}")


def run(options: Namespace) -> None:
    settings = [word for word in options.overrides if "=" in word and not Path(word).exists()]
    plot(
        [Path(word) for word in options.overrides if word not in settings],
        **dict(s.split("=", 1) for s in settings),
    )
