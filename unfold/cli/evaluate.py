"""`unfold evaluate`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from unfold.cli.console import print_results, progress_bar
from unfold.config.compose import given_settings
from unfold.config.jobs import Job
from unfold.config.overrides import expand
from unfold.config.weights import resolve
from unfold.evaluation.plots import plot_results


def make_jobs(arguments: Sequence[str], multirun: bool, folders: Sequence[Path] = ()) -> list[Job]:
    """Every job is composed before any runs, so that a misspelling costs no time."""
    jobs = []
    for overrides in expand(arguments) if multirun else [list(arguments)]:
        whole = Job(resolve(overrides, folders), given_settings(overrides))
        jobs += [Job(whole.config, whole.settings, shard) for shard in range(whole.config["shards"])]
    return jobs


def evaluate(jobs: list[Job]) -> None:
    folder, names = jobs[0].folder, []
    with progress_bar() as progress:
        for job in jobs:
            names += job.run(progress)
    rows = folder.write_tables()
    by_name = {f"{row['curve']}_{row['snr_db']:+.6f}": row for row in rows}
    print_results([by_name[name] for name in dict.fromkeys(names)])
    paths = plot_results(rows, folder.path, jobs[0].levels()[0])
    print(f"Saved in {folder.path}: results.csv, iterations.csv, {', '.join(path.name for path in paths)}")


def run(options: Namespace) -> None:
    evaluate(make_jobs(options.overrides, options.multirun, options.config_dir))
