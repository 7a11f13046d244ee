"""Memory and start-up, each measured in a process of its own."""

import contextlib
import io
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
import yaml

import unfold
from benchmarks.timing import race
from unfold.cli import main
from unfold.config import catalog
from unfold.evaluation.monte_carlo import FrameSource, default_batch_size
from unfold.evaluation.tally import score

_ONE_STEP = ("trainer.steps=1", "trainer.validation_frames=1", "trainer.from_scratch=true")


def _peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def _measure(work: Callable[[], object]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        before, began = _peak_gb(), time.perf_counter()
        work()
        return _peak_gb() - before, time.perf_counter() - began


def apart(work: Callable[[], object]) -> tuple[float, float]:
    """The peak gigabytes above the imports, and the seconds, of `work` in a new process and an empty folder."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [__name__, "unfold.cli.evaluate", "unfold.cli.train", "unfold.cli.receive"]
    )
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, work).result()


def command(*arguments: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if main.run(arguments):
            raise RuntimeError(f"unfold {' '.join(arguments)} failed")


def _one_batch(*overrides: str) -> None:
    link, receiver = unfold.build(*overrides)
    score(receiver, *FrameSource(link, link.snr_db(9.0), seed=0).take(0, default_batch_size(link)))


def memory(device: torch.device) -> None:
    """The host's peak memory above the imports: a full batch of each receiver, and a training step."""
    for name, path in catalog.options("receiver").items():
        link = yaml.safe_load(catalog.read_config(path))["links"][0]
        if link == "wifi":
            continue
        options = f"device={device}", f"link={link}", f"receiver={name}"
        line = f"{name} on {link}: {apart(partial(_one_batch, *options))[0]:.2f} GB"
        if "trained" in name or f"{name}_trained" in catalog.options("receiver"):
            line += f", training {apart(partial(command, 'train', *options, *_ONE_STEP))[0]:.2f} GB"
        print(line, flush=True)
    for frames in (512, 5120):
        options = f"device={device}", "ebn0_db=10", f"stop.max_frames={frames}"
        print(f"gamp, {frames} frames: {apart(partial(command, 'evaluate', *options))[0]:.2f} GB")


def recordings(device: torch.device) -> None:
    """`unfold receive` on a 48 kHz recording that is full of sc_underwater packets."""
    import soundfile

    for size in (12_200, 122_500):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "message").write_bytes(os.urandom(size))
            command("transmit", "link=sc_underwater", f"input={folder}/message", f"output={folder}/tx.wav")
            options = f"device={device}", "link=sc_underwater", f"input={folder}/tx.wav", "output=message"
            peak, seconds = apart(partial(command, "receive", "receiver=mp_turbo", *options))
            length = soundfile.info(f"{folder}/tx.wav").duration
        print(
            f"{length:.0f} s of signal: {seconds:.1f} s, {length / seconds:.0f} times real time, {peak:.2f} GB"
        )


def start_up(device: torch.device) -> None:
    """The commands that should answer at once."""
    for word in ("--help", "list"):
        run = partial(subprocess.run, [sys.executable, "-m", "unfold", word], check=True, capture_output=True)
        print(f"unfold {word}: {race(5, run)[0]:.2f} s")
