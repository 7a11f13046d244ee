"""`unfold train`."""

import re
from argparse import Namespace
from pathlib import Path

from unfold.config.overrides import expand
from unfold.config.training_job import TrainingJob
from unfold.config.weights import resolve


def make_jobs(options: Namespace) -> list[TrainingJob]:
    """A sweep gives each job a subfolder, named by the overrides that differ between them."""
    sweep = expand(options.overrides) if options.multirun else [options.overrides]
    jobs = []
    for index, overrides in enumerate(sweep):
        config = resolve(overrides, options.config_dir, training=True)
        own = ",".join(word for word in overrides if any(word not in other for other in sweep))
        name = re.sub(r"[^\w=,.+-]", "_", own)
        clash = name != own or len(name) > 100
        jobs.append(
            TrainingJob(
                config, Path(config["out"] or "runs/train") / (f"{index}_{name[:100]}" if clash else name)
            )
        )
    return jobs


def run(options: Namespace) -> None:
    for job in make_jobs(options):
        record = job.run().record
        print(f"Saved the weights of step {record.get('step')} in {job.out / 'receiver.pt'}")
