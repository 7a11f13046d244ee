"""Running jobs one after another, or on a Hydra launcher. A failed job does not stop the others."""

import logging
import os
import site
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf, open_dict

from unfold.config.hydra_internals import Callbacks, ConfigLoader, create_config_search_path
from unfold.core.errors import SettingError, UnfoldError, first_line, suggest
from unfold.files.access import make_folder
from unfold.jobs.queues import Queue
from unfold.jobs.worker import Driver, Outcome, Task, Work, attempt

logger = logging.getLogger(__name__)
_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "submitit", "submitit_slurm": "submitit"}


def split_launcher(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides of the jobs, and those of the launcher."""
    hydra = [word for word in arguments if word.lstrip("+~").startswith(("hydra/", "hydra."))]
    return [word for word in arguments if word not in hydra], hydra


def _threads(name: str, launcher: Any, jobs: int) -> int | None:
    """Each worker's share of the cores."""
    if name == "joblib":
        cores = torch.get_num_threads()
        if launcher.n_jobs == -1:
            launcher.n_jobs = min(jobs, cores)
        return max(1, cores // max(1, min(jobs, launcher.n_jobs if launcher.n_jobs > 0 else cores)))
    if name == "ray":
        return max(1, int((launcher.ray.remote or {}).get("num_cpus", 1)))
    return (launcher.cpus_per_task or 1) if name.startswith("submitit") else None


@contextmanager
def _ray_on_this_machine() -> Iterator[None]:
    """Keep a Ray instance that we start on loopback and silent.

    Even with usage reporting off, Ray asks cloud metadata servers where it runs, unless a file in the home
    folder says so. It therefore starts with a temporary home.
    """
    with tempfile.TemporaryDirectory() as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        environment = {
            "HOME": home,
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        before = dict(os.environ)
        os.environ.update(environment)
        import ray

        try:
            yield
        finally:
            ray.shutdown()
            os.environ.clear()
            os.environ.update(before)


@contextmanager
def _ray(options: Any) -> Iterator[None]:
    """Connect before the launcher does: it adds `object_store_memory`, which Ray refuses beside an address."""
    if not (address := options.address or os.environ.get("RAY_ADDRESS")) or address == "local":
        with open_dict(options):
            options.update(address="local", include_dashboard=False, logging_level="error")
        with _ray_on_this_machine():
            yield
        return
    import ray

    keys: Any = OmegaConf.to_container(options, resolve=True)
    keys = {"logging_level": "error"} | {key: value for key, value in keys.items() if value is not None}
    try:
        ray.init(**keys)
    except (ConnectionError, ValueError, RuntimeError, TypeError) as error:
        raise SettingError("hydra.launcher.ray.init.address", f"{address}: {first_line(error)}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _with_devices(name: str, launcher: Any, tasks: Sequence[Task]) -> tuple[list[Task], bool]:
    """These launchers hide the GPUs that a job has not asked for. So ask, and leave no job to decide for itself."""
    if name == "ray":
        asked = bool((launcher.ray.remote or {}).get("num_gpus"))
    else:
        extra = {key: launcher.get(key) for key in ("gpus_per_node", "gpus_per_task", "gres")}
        given = extra | dict(launcher.get("additional_parameters") or {})
        asked = any("gpu" in f"{key}{value}" for key, value in given.items() if value)
    usual = "cuda" if asked or torch.cuda.is_available() else "cpu"
    if usual == "cpu" and name == "submitit_slurm" and any(task.device == "auto" for task in tasks):
        logger.warning("no GPU is asked for, so the jobs run on CPUs; device=cuda asks for one")
    tasks = [task.on(usual) if task.device == "auto" else task for task in tasks]
    counts = [getattr(task, "devices", 1) for task in tasks if task.device.startswith("cuda")]
    if counts and not asked:
        with open_dict(launcher):
            if name == "ray":
                launcher.ray.remote = dict(launcher.ray.remote or {}) | {"num_gpus": max(counts)}
            else:
                launcher.gpus_per_node = max(counts)
    return tasks, bool(counts)


def _one_of(works: Sequence[Work], config: Any) -> None:
    works[config.job]()


def _launch(tasks: Sequence[Task], overrides: list[str], out: Path) -> list[Outcome]:
    name = next(
        (word.partition("=")[2] for word in reversed(overrides) if word.startswith("hydra/launcher=")),
        "basic",
    )
    loader = ConfigLoader(create_config_search_path(None))
    if name not in (installed := loader.get_group_options("hydra/launcher")):
        advice = (
            f"install it with: pip install '.[{_EXTRAS[name]}]'"
            if name in _EXTRAS
            else suggest(name, {*installed, *_EXTRAS})
        )
        raise SettingError("hydra/launcher", f"{name} is not available; {advice}")
    quiet = [
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
        "hydra.output_subdir=null",
        "hydra.job.name=unfold",
        "hydra.job.chdir=false",
    ]
    if name.startswith("submitit"):  # the usual limit is an hour
        quiet.append("hydra.launcher.timeout_min=1440")
    if name == "submitit_slurm":
        quiet.append("hydra.launcher.max_num_timeout=20")
    folder = out.resolve() / "launcher" / uuid.uuid4().hex[:8]
    quiet.append(
        "hydra.sweep.dir=" + QuotedString(str(folder).replace("${", r"\${"), Quote.double).with_quotes()
    )
    try:
        config = loader.load_configuration(None, [*quiet, *overrides], RunMode.MULTIRUN, from_shell=False)
    except HydraException as error:
        raise SettingError("hydra", first_line(error.__cause__ or error)) from None
    make_folder(folder)
    threads = _threads(name, config.hydra.launcher, len(tasks))
    keys = config.hydra.launcher
    on_gpus = False
    if name == "ray" or name.startswith("submitit"):
        tasks, on_gpus = _with_devices(name, keys, tasks)
    works = [Work(task, folder / f"{index}.json", Driver.here(threads)) for index, task in enumerate(tasks)]
    if name.startswith("submitit"):
        at_once = 1 if on_gpus else max(1, torch.get_num_threads() // (threads or 1))
        plain: Any = OmegaConf.to_container(keys, resolve=True)
        return Queue(works, plain, at_once if name == "submitit_local" else None).run()
    with ExitStack() as stack:
        if name == "ray":
            stack.enter_context(_ray(keys.ray.init))
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=HydraContext(loader, Callbacks()),
            task_function=partial(_one_of, works),
            config=config,
        )
        crash = attempt(
            partial(launcher.launch, [[f"+job={index}"] for index in range(len(tasks))], 0)
        ).failure
    return [work.outcome(f"no result ({crash or 'its worker died'})") for work in works]


def run_all(tasks: Sequence[Any], launcher: list[str], out: Path, *arguments: Any) -> list[Outcome]:
    """Run every task. `arguments` go to `run` only without a launcher. One lone task raises its own error."""
    if launcher and launcher != ["hydra/launcher=basic"]:
        return _launch(tasks, launcher, out)
    if len(tasks) == 1:
        return [Outcome(tasks[0].run(*arguments))]
    return [attempt(partial(task.run, *arguments)) for task in tasks]


def raise_failures(tasks: Sequence[Task], outcomes: Sequence[Outcome]) -> None:
    """Many jobs with one cause get one line."""
    causes: dict[str, list[Task]] = {}
    for task, outcome in zip(tasks, outcomes, strict=True):
        if outcome.failure:
            causes.setdefault(outcome.failure, []).append(task)
    lines = [
        f"\n  {name}: {cause}"
        for cause, failed in causes.items()
        for name in (failed if len(failed) <= 5 else [f"{failed[0]} and {len(failed) - 1} more"])
    ]
    if lines:
        count = sum(map(len, causes.values()))
        raise UnfoldError(f"{count} of {len(tasks)} jobs failed; the other results are kept{''.join(lines)}")
