"""Progress bars and tables on the terminal."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from unfold.evaluation.monte_carlo import Stop
from unfold.evaluation.store import Point
from unfold.evaluation.tables import Row
from unfold.jobs import evaluating


@contextmanager
def progress_bar() -> Iterator[evaluating.Progress]:
    """One bar on standard error, for the point at hand."""
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield lambda point, stop: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("preparing", total=1.0)

        def show(point: Point, stop: Stop) -> None:
            frames, errors = point.tally.frames, point.tally.final_frame_errors
            status = (
                f"{errors} errors in {frames} frames" if frames else "starting (a first run compiles kernels)"
            )
            done = min(0.999, max(errors / stop.frame_errors, frames / max(1, stop.max_frames)))
            bar.update(
                task, description=f"{point.receiver} at {point.ebn0_db:.4g} dB: {status}", completed=done
            )

        yield show


def print_table(table: Table) -> None:
    """Print at full width: a number that is cut short or wrapped would be misread."""
    width = Console(width=1000).measure(table).maximum
    Console(width=max(width, 40), highlight=False).print(table)


def print_results(rows: list[Row]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("receiver")
    for name in ("Eb/N0", "SNR", "frames", "errors", "FER", "95 % interval", "BER", "NMSE dB", "seconds"):
        table.add_column(name, justify="right")
    if timed := any(row.get("throughput_mbps") is not None for row in rows):
        table.add_column("Mb/s", justify="right")
    for row in rows:
        nmse = row["nmse_db"]
        table.add_row(
            Text(row["label"].encode(errors="backslashreplace").decode()),
            *(f"{row[key]:.2f}" for key in ("ebn0_db", "snr_db")),
            *(str(row[key]) for key in ("frames", "frame_errors")),
            f"{row['fer']:.2e}",
            f"{row['fer_low']:.1e} {row['fer_high']:.1e}",
            f"{row['ber']:.2e}",
            f"{nmse:.1f}" if nmse is not None and math.isfinite(nmse) else "",
            f"{row['seconds']:.1f}",
            *(
                [f"{row['throughput_mbps']:.2f}" if row["throughput_mbps"] is not None else ""]
                if timed
                else []
            ),
        )
    print_table(table)
