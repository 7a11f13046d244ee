"""Jobs on Slurm, or on this machine in its place, through Submitit. Each has its own fate and log file."""

import contextlib
import io
import logging
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from unfold.core.errors import SettingError, UnfoldError, first_line
from unfold.jobs.worker import Outcome, Work

logger = logging.getLogger(__name__)
_ARRAY = 1000  # Slurm's MaxArraySize is 1001 unless a site raises it
_ENDED = (
    "COMPLETED",
    "FAILED",
    "CANCELLED",
    "TIMEOUT",
    "OUT_OF_MEMORY",
    "NODE_FAIL",
    "BOOT_FAIL",
    "DEADLINE",
    "PREEMPTED",
)
_COMMON = (
    "timeout_min",
    "cpus_per_task",
    "gpus_per_node",
    "tasks_per_node",
    "mem_gb",
    "nodes",
    "name",
    "stderr_to_stdout",
)


def _executor(kind: str, keys: dict[str, Any]) -> Any:
    import submitit

    own = {
        key: value
        for key, value in keys.items()
        if key not in ("_target_", "submitit_folder", "max_num_timeout")
    }
    try:
        executor = submitit.AutoExecutor(
            keys["submitit_folder"], kind, slurm_max_num_timeout=keys.get("max_num_timeout", 0)
        )
        executor.update_parameters(
            **{key if key in _COMMON else f"{kind}_{key}": each for key, each in own.items()}
        )
    except (RuntimeError, ValueError, NameError, AssertionError) as error:
        raise SettingError("hydra.launcher", first_line(error)) from None
    return executor


def _refusal(error: Exception) -> str:
    lines = [line for line in str(error).splitlines() if line.startswith("sbatch:")]
    return f"Slurm refused the submission ({'; '.join(lines) or first_line(error)})"


class Queue:
    """`at_once` limits the jobs that run on this machine; None hands all of them to Slurm."""

    def __init__(self, works: Sequence[Work], keys: dict[str, Any], at_once: int | None) -> None:
        self.works, self.at_once, self.requeues = works, at_once, keys.get("max_num_timeout", 0)
        self.executor = _executor("local" if at_once else "slurm", keys)
        self.log = "stdout" if keys["stderr_to_stdout"] else "stderr"
        self.waiting, self.timeouts = list(range(len(works))), Counter[int]()
        self.running: dict[int, Any] = {}
        self.fates: dict[int, str] = {}

    def _submit(self) -> None:
        while batch := self.waiting[: self.at_once - len(self.running) if self.at_once else _ARRAY]:
            try:
                with contextlib.redirect_stderr(io.StringIO()):  # Submitit repeats what its error holds
                    jobs = self.executor.submit_array([self.works[index] for index in batch])
            except (RuntimeError, OSError) as error:
                if not (self.running or self.fates or self.timeouts):
                    raise UnfoldError(_refusal(error)) from None
                self.fates |= dict.fromkeys(self.waiting, _refusal(error))
                self.waiting = []
                return
            self.running |= dict(zip(batch, jobs, strict=True))
            del self.waiting[: len(batch)]
            if not self.at_once:
                names = jobs[0].job_id + (f" to {jobs[-1].job_id}" if jobs[1:] else "")
                print(f"Submitted Slurm job {names}; logs are in {jobs[0].paths.folder.parent}", flush=True)

    def _states(self) -> dict[int, str]:
        """Of the jobs that have ended."""
        if self.at_once:
            return {index: job.state for index, job in self.running.items() if job.done()}
        from submitit.slurm.slurm import SlurmInfoWatcher

        watcher, states = SlurmInfoWatcher(), {}  # a new one, since a requeued job's state is not final
        for job in self.running.values():
            watcher.register_job(job.job_id)
        watcher.update()
        for index, job in self.running.items():
            state = watcher.get_state(job.job_id, "cache")
            if state.startswith(_ENDED) or (state == "UNKNOWN" and job.paths.result_pickle.exists()):
                states[index] = state
        return states

    def _wait(self) -> None:
        began = asked = time.monotonic()
        before: dict[int, str] = {}
        while self.waiting or self.running:
            self._submit()
            time.sleep(0.2)
            for index in [index for index in self.running if self.works[index].path.exists()]:
                del self.running[index]
            if not self.running or time.monotonic() - asked < min(
                30, (asked - began) / 10
            ):  # spare the accounting
                continue
            asked, states = time.monotonic(), self._states()
            # Twice in a row, because a requeue and a file from another node both take a moment to show.
            for index in states.keys() & before.keys():
                job = self.running.pop(index)
                self.fates[index] = (
                    f"job {job.job_id} ended as {states[index]}; see {getattr(job.paths, self.log)}"
                )
                if states[index].startswith("TIMEOUT") and self.timeouts[index] < self.requeues:
                    logger.warning("job %s ran out of time, and is submitted again", job.job_id)
                    self.timeouts[index] += 1
                    self.waiting.append(index)
            before = {index: state for index, state in states.items() if index in self.running}

    def _cancel(self) -> None:
        names = list(dict.fromkeys(re.sub(r"_.*", "", job.job_id) for job in self.running.values()))
        if self.at_once:
            for job in self.running.values():
                job.cancel()
        elif names:
            failed = subprocess.run(["scancel", *names], check=False).returncode
            print(
                f"{'Could not cancel' if failed else 'Cancelled'} Slurm job {', '.join(names)}",
                file=sys.stderr,
            )

    def run(self) -> list[Outcome]:
        try:
            self._wait()
        finally:
            self._cancel()
        return [work.outcome(self.fates.get(index, "no result")) for index, work in enumerate(self.works)]
