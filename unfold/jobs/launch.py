"""Running jobs one after another, or on a Hydra launcher. A failed job does not stop the others."""

import json
import logging
import os
import site
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import torch
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import open_dict

from unfold.core.errors import SettingError, UnfoldError, first_line, suggest
from unfold.files.access import make_folder, write_bytes

logger = logging.getLogger(__name__)
_EXTRAS = {"joblib": "joblib", "ray": "ray", "submitit_local": "submitit", "submitit_slurm": "submitit"}


class Task(Protocol):
    def run(self) -> Any:
        """Do the work, and give plain data."""


@dataclass(frozen=True)
class Outcome:
    result: Any = None
    failure: str | None = None


def split_launcher(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides of the jobs, and those of the launcher."""
    hydra = [word for word in arguments if word.lstrip("+~").startswith(("hydra/", "hydra."))]
    return [word for word in arguments if word not in hydra], hydra


def _attempt(work: Callable[[], Any]) -> Outcome:
    try:
        return Outcome(work())
    except UnfoldError as error:
        return Outcome(failure=str(error))
    except Exception as error:
        return Outcome(failure=f"{type(error).__name__}: {first_line(error)}")


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _work(
    tasks: Sequence[Task], folder: Path, directory: str, home: str, threads: int | None, config: Any
) -> None:
    """One job in a worker. Its outcome goes to a file, which survives a launcher that dies with another job."""
    os.chdir(directory)
    os.environ["HOME"] = home
    if threads:
        torch.set_num_threads(threads)
    package, warnings = logging.getLogger("unfold"), _Warnings()
    package.addHandler(warnings)
    try:
        outcome = _attempt(tasks[config.job].run)
    finally:
        package.removeHandler(warnings)
    write_bytes(folder / f"{config.job}.json", json.dumps([vars(outcome), warnings.messages]).encode())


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


def _launch(tasks: Sequence[Task], overrides: list[str], out: Path) -> list[Outcome]:
    name = next(
        (word.partition("=")[2] for word in reversed(overrides) if word.startswith("hydra/launcher=")),
        "basic",
    )
    loader = ConfigLoaderImpl(create_config_search_path(None))
    if name not in (installed := loader.get_group_options("hydra/launcher")):
        cure = (
            f"install it with: pip install '.[{_EXTRAS[name]}]'"
            if name in _EXTRAS
            else suggest(name, {*installed, *_EXTRAS})
        )
        raise SettingError("hydra/launcher", f"{name} is not available; {cure}")
    quiet = [
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
        "hydra.output_subdir=null",
        "hydra.job.name=unfold",
        "hydra.job.chdir=false",
    ]
    if name.startswith("submitit"):  # the usual limit is an hour
        quiet.append("hydra.launcher.timeout_min=1440")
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
    work = partial(_work, tasks, folder, os.getcwd(), str(Path.home()), threads)
    with ExitStack() as stack:
        if name == "ray" and not (config.hydra.launcher.ray.init.address or os.environ.get("RAY_ADDRESS")):
            options = config.hydra.launcher.ray.init
            with open_dict(options):
                options.update(address="local", include_dashboard=False, logging_level="error")
            stack.enter_context(_ray_on_this_machine())
        context = HydraContext(loader, Callbacks())
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=work, config=config
        )
        crash = _attempt(
            partial(launcher.launch, [[f"+job={index}"] for index in range(len(tasks))], 0)
        ).failure
    outcomes = []
    for index in range(len(tasks)):
        path = folder / f"{index}.json"
        fields, messages = (
            json.loads(path.read_bytes())
            if path.exists()
            else ({"failure": f"no result ({crash or 'its worker died'})"}, [])
        )
        outcomes.append(Outcome(**fields))
        for message in messages:
            logger.warning("%s", message)
    return outcomes


def run_all(tasks: Sequence[Any], launcher: list[str], out: Path, *arguments: Any) -> list[Outcome]:
    """Run every task. `arguments` go to `run` only without a launcher. One lone task raises its own error."""
    if launcher and launcher != ["hydra/launcher=basic"]:
        return _launch(tasks, launcher, out)
    if len(tasks) == 1:
        return [Outcome(tasks[0].run(*arguments))]
    return [_attempt(partial(task.run, *arguments)) for task in tasks]


def raise_failures(tasks: Sequence[Task], outcomes: Sequence[Outcome]) -> None:
    failures = [
        f"\n  {task}: {outcome.failure}"
        for task, outcome in zip(tasks, outcomes, strict=True)
        if outcome.failure
    ]
    if failures:
        raise UnfoldError(
            f"{len(failures)} of {len(tasks)} jobs failed; the other results are kept{''.join(failures)}"
        )
