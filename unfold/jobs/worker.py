"""One job in a launcher's worker. Its outcome goes to a file, which survives a launcher that dies with another job."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import torch

from unfold.core.errors import UnfoldError, first_line
from unfold.core.shipped import shipped
from unfold.core.version import __version__
from unfold.files.access import write_bytes

logger = logging.getLogger(__name__)


class Task(Protocol):
    @property
    def device(self) -> str:
        """The value of its `device` key."""

    def on(self, device: str) -> "Task":
        """The same task on another device."""

    def run(self) -> Any:
        """Do the work, and give plain data."""


@dataclass(frozen=True)
class Outcome:
    result: Any = None
    failure: str | None = None


def attempt(work: Callable[[], Any]) -> Outcome:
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


@dataclass(frozen=True)
class Driver:
    """What a worker must know of the process that launched it."""

    directory: str
    home: str
    weights: Path
    release: str
    threads: int | None

    @classmethod
    def here(cls, threads: int | None) -> "Driver":
        return cls(os.getcwd(), str(Path.home()), shipped("checkpoints"), __version__, threads)


@dataclass(frozen=True)
class Work:
    task: Task
    path: Path  # of the outcome
    driver: Driver

    def _run(self) -> Any:
        driver, config = self.driver, getattr(self.task, "config", {})
        if driver.release != __version__:
            raise UnfoldError(f"its worker has unfold {__version__}, but the command has {driver.release}")
        os.chdir(driver.directory)
        os.environ["HOME"] = driver.home
        if driver.threads:
            torch.set_num_threads(driver.threads)
        if config.get("checkpoint") and Path(config["checkpoint"]).parent == driver.weights:
            config["checkpoint"] = str(shipped("checkpoints") / Path(config["checkpoint"]).name)
        return self.task.run()

    def __call__(self) -> None:
        package, warnings = logging.getLogger("unfold"), _Warnings()
        package.addHandler(warnings)
        try:
            outcome = attempt(self._run)
        finally:
            package.removeHandler(warnings)
        write_bytes(self.path, json.dumps([vars(outcome), warnings.messages]).encode())

    def checkpoint(self) -> Any:
        """Submitit asks for this before it requeues. A job resumes from its own files."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)

    def outcome(self, otherwise: str) -> Outcome:
        """What the worker wrote, with its warnings repeated here."""
        if not self.path.exists():
            return Outcome(failure=otherwise)
        fields, messages = json.loads(self.path.read_bytes())
        for message in messages:
            logger.warning("%s", message)
        return Outcome(**fields)
