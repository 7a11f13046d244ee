"""What `unfold doctor` finds out: the installation's faults, and whether each kernel matches its twin."""

import importlib
import importlib.metadata
import os
import platform
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from unfold.config.assemble import build
from unfold.core.draws import stream
from unfold.core.errors import first_line
from unfold.core.records import Observation
from unfold.core.version import __version__
from unfold.kernels import trust
from unfold.kernels.dispatch import Backend, has_triton, is_interpreting, use_backend
from unfold.receivers.kernel_cases import CASES, VARIANTS

_PACKAGES = ("torch", "torchaudio", "triton", "numba", "numpy", "scipy", "lightning", "hydra-core")
_NO_TWIN = {"numba": ("sum_product", "min_sum", "residual_network"), "triton": ("universal_denoiser",)}
# Receivers that between them use every kernel written from a PyTorch function.
_RECEIVERS = (
    "link=sc_uwb receiver=ep receiver.layers=1 receiver.turbo_iterations=1 receiver.prior=2GM-EM",
    "experiment=nr_two_users receiver.turbo_iterations=2",
)
_TINY = (
    "link.block_length=64 link.taps=4 link.pilots=16 link.precursor=1 link.bandwidth_mhz=4",
    "link.prbs=1 link.antennas=2 link.symbols=[0,4] link.dmrs_symbols=[2] link.mcs=5 receiver.max_doppler=0",
)


def versions() -> list[str]:
    found = [f"unfold {__version__}", f"Python {platform.python_version()}", platform.platform()]
    for name in _PACKAGES:
        try:
            found.append(
                f"{name} {torch.__version__ if name == 'torch' else importlib.metadata.version(name)}"
            )
        except importlib.metadata.PackageNotFoundError:
            found.append(f"no {name}")
    return found


def devices() -> list[str]:
    found = [
        f"cpu: {platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    ]
    for index in range(torch.cuda.device_count()):
        own = torch.cuda.get_device_properties(index)
        found.append(
            f"cuda:{index}: {own.name}, sm_{own.major}{own.minor}, {own.total_memory / 2**30:.0f} GiB"
        )
    return found


def installation_faults() -> Iterator[str]:
    """Each with its advice."""
    advice_by_cause = {
        "torchaudio": f"install the build that matches torch {torch.__version__}: both from PyPI, or both from one of "
        "PyTorch's indexes",
        "soundfile": "install libsndfile, or soundfile's wheel",
        "numba": "install a Numba that supports your NumPy: pip install --upgrade numba",
    }
    for name, advice in advice_by_cause.items():
        try:
            importlib.import_module(name)
        except (ImportError, OSError, RuntimeError) as error:
            yield f"{name} does not load ({first_line(error)}); {advice}"
    if shutil.which("nvidia-smi") and not torch.cuda.is_available():
        if not torch.backends.cuda.is_built():
            yield "this machine has NVIDIA's driver, but PyTorch is a CPU build; install a CUDA build"
        elif os.environ.get("CUDA_VISIBLE_DEVICES") != "":
            yield f"PyTorch sees no GPU; ask your job for one, or get a driver for CUDA {torch.version.cuda}"
    if torch.cuda.is_available() and not has_triton():
        yield "without Triton a GPU runs plain PyTorch; install the version that your PyTorch names: pip install triton"
    elif torch.cuda.is_available() and not (
        os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    ):
        yield "Triton needs a C compiler and Python's headers; install gcc, or set CC"


@dataclass(frozen=True)
class Finding:
    kernel: str
    backend: str
    fault: str | None = None
    gap: float | None = None
    speed_up: float | None = None


def _seconds(backend: Backend, run: trust.Run, name: str, device: torch.device) -> float:
    times = []
    for _ in range(4):
        began = time.perf_counter()
        trust.under(backend, run, name, gradients=False)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return min(times)


def _examine(name: str, variant: Any, backend: Backend, device: torch.device) -> Finding:
    label = name if variant is None else f"{name} {variant}"
    if name in _NO_TWIN[backend]:
        return Finding(label, "torch")
    try:
        run, gradients = CASES[name](device, 3, variant), backend == "triton"
        gap = trust.difference(
            trust.under(backend, run, name, gradients), trust.under("torch", run, "", gradients)
        )
        if gap > trust.TOLERANCE or is_interpreting():
            return Finding(label, backend, "differs from PyTorch" if gap > trust.TOLERANCE else None, gap)
        run = CASES[name](device, 4096 if device.type == "cuda" else 256, variant)
        return Finding(
            label,
            backend,
            None,
            gap,
            _seconds("torch", run, "", device) / _seconds(backend, run, name, device),
        )
    except Exception as error:  # a compiler or a driver may raise anything
        return Finding(label, backend, f"{type(error).__name__}: {first_line(error)}")


def _receivers(device: torch.device, tiny: bool) -> Iterator[tuple[Any, Observation]]:
    for words, sizes in zip(_RECEIVERS, _TINY, strict=True):
        fixed = f"device={device} receiver.early_stop=false receiver.decoder.iterations=1 {sizes * tiny}"
        link, receiver = build(*words.split(), *fixed.split())
        yield receiver, link.simulate(1, 8.0, generator=stream("doctor", device=device))[1]


def kernel_findings(device: torch.device) -> Iterator[Finding]:
    backend: Backend = "triton" if device.type == "cuda" or is_interpreting() else "numba"
    if backend == "triton" and not has_triton():
        return
    for name in CASES:
        for variant in VARIANTS[name]:
            yield _examine(name, variant, backend, device)
    if backend == "triton":
        for receiver, observation in _receivers(device, is_interpreting()):
            with use_backend(backend), torch.no_grad():
                receiver(observation)  # each kernel checks itself on the way
        written = {
            name: None for name, _, place in trust.verdicts if place.type == device.type and name not in CASES
        }
        for name in written:
            faults = [fault for (own, _, _), fault in trust.verdicts.items() if own == name and fault]
            yield Finding(name, backend, faults[0] if faults else None)


def compiled_kernels(architectures: list[int]) -> Iterator[tuple[str, int, int, int]]:
    """Each kernel's name, an architecture, and the registers and spilled bytes of its binary. It needs no GPU."""
    from unfold.kernels.cuda.runtime import rehearsal

    cpu = torch.device("cpu")
    runs, systems = (
        [CASES[name](cpu, 3, each) for name in CASES for each in VARIANTS[name]],
        list(_receivers(cpu, False)),
    )
    with rehearsal() as launches:
        for run in runs:
            run()
        for receiver, observation in systems:
            receiver(observation)
    for launch in sorted(launches, key=lambda each: (each.function.__name__, str(each.constants))):
        for architecture in architectures:
            yield launch.function.__name__, architecture, *launch.resources(architecture)
