"""Speed figures, each a ratio within one run.

    scripts/setup benchmark && .venv/bin/python scripts/benchmark.py [SECTION ...] [--device cuda]

Contestants run in turn, several times, and medians are reported. Use a quiet machine.
"""

import argparse
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

import unfold
from unfold.core.draws import stream
from unfold.evaluation.monte_carlo import FrameSource, default_batch_size

ITERATIONS = 20
SECTIONS: dict[str, Callable[[torch.device], None]] = {}


def section(function: Callable[[torch.device], None]) -> Callable[[torch.device], None]:
    SECTIONS[function.__name__] = function
    return function


def race(rounds: int, *contestants: Callable[[], object]) -> list[float]:
    """Median seconds of each contestant over alternating runs, after one run to warm up."""
    times: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds + 1):
        for own, contestant in zip(times, contestants, strict=True):
            began = time.perf_counter()
            contestant()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in times]


def system(device: torch.device, frames: int, ebn0_db: float, *overrides: str) -> tuple[Any, Any, Any, Any]:
    link, receiver = unfold.build(f"device={device}", *overrides)
    return link, receiver, *link.simulate(frames, ebn0_db, generator=stream("benchmark", device=device))


def frame_errors(receiver: Any, sent: Any, observation: Any) -> int:
    return int((receiver(observation).bits != sent.bits).any(1).sum())


def compare(device: torch.device, frames: int, ebn0_db: float, link_name: str, *names: str) -> None:
    """Two receivers on the same frames, in batches of the size that `unfold evaluate` uses."""
    link, first, sent, observation = system(
        device, frames, ebn0_db, f"link={link_name}", f"receiver={names[0]}"
    )
    second = unfold.build(f"device={device}", f"link={link_name}", f"receiver={names[1]}")[1]
    size, errors = default_batch_size(link), {}
    windows = [slice(start, start + size) for start in range(0, frames, size)]

    def decode(receiver: Any) -> None:
        errors[receiver] = sum(frame_errors(receiver, sent.select(w), observation.select(w)) for w in windows)

    slow, fast = race(3, partial(decode, first), partial(decode, second))
    print(
        f"{link_name} at {ebn0_db} dB: {names[0]} {frames / slow:.0f} frames/s ({errors[first]} errors), "
        f"{names[1]} {frames / fast:.0f} ({errors[second]}) on {frames} frames: {slow / fast:.1f} times"
    )


@cache
def noisy_llrs(n: int, device: torch.device) -> tuple[unfold.LDPCCode, Tensor]:
    """A regular (3, 6) code, and about four million of its LLRs at Eb/N0 = 2 dB."""
    link, _ = unfold.build(
        f"device={device}", "link=awgn", "link.construction=regular", f"link.code_length={n}"
    )
    _, seen = link.simulate((1 << 17) // n * 32, 2.0, generator=stream("benchmark", device=device))
    assert isinstance(link.code, unfold.LDPCCode)
    return link.code, 4 * seen.samples[:, 0].real / seen.noise_variance[:, None]


def fastest_sionna(code: unfold.LDPCCode, llr: Tensor) -> tuple[Any, int, str]:
    """Sionna's fastest eager sum-product decoder, its best batch size, and a description of both."""
    try:
        from sionna.phy.fec.ldpc import LDPCBPDecoder
    except ImportError:
        sys.exit("This section needs Sionna: run `scripts/setup benchmark`")
    trials, device = [], "cpu" if llr.is_cpu else f"cuda:{llr.device.index}"
    sizes = [(1 << bits) // code.n for bits in ((15, 17, 19) if llr.is_cpu else (19, 21, 22))]
    for rule in ("boxplus", "boxplus-phi"):
        matrix = sparse.csr_matrix(code.matrix)
        decoder = LDPCBPDecoder(matrix, cn_update=rule, num_iter=ITERATIONS, hard_out=False, device=device)
        for size in sizes:
            trials.append((race(1, partial(decoder, -llr[:size]))[0] / len(llr[:size]), decoder, size, rule))
    _, decoder, size, rule = min(trials, key=lambda trial: trial[0])
    return decoder, min(size, len(llr)), f"{rule}, batch {size}"


def per_edge(seconds: float, code: unfold.LDPCCode, frames: int) -> float:
    return seconds / (frames * ITERATIONS * code.matrix.nnz) * 1e9


@section
def bp(device: torch.device) -> None:
    """Sum-product BP against Sionna: flooding, 20 iterations, no early stop."""
    for n in (1008, 8000):
        code, llr = noisy_llrs(n, device)
        ours = unfold.BPDecoder(code, ITERATIONS, early_stop=False).to(device)
        theirs, size, name = fastest_sionna(code, llr)
        own, other = race(7, partial(ours, llr), partial(theirs, -llr[:size]))
        own, other = per_edge(own, code, len(llr)), per_edge(other, code, size)
        sample = llr[: (1 << 19) // n]
        differing = int(((ours(sample) < 0) != (theirs(-sample) > 0)).sum())
        print(
            f"n = {n}: {own:.2f} ns per edge and iteration, Sionna {other:.1f} ({name}): {other / own:.0f} times; "
            f"{differing} of {sample.numel()} decisions differ"
        )


@section
def gamp(device: torch.device) -> None:
    """The whole gamp receiver on ofdm_uwb at 10 dB, against its PyTorch path and Sionna's decoder alone."""
    link, receiver, sent, observation = system(device, 256, 10.0, "link=ofdm_uwb")
    _, plain = unfold.build(f"device={device}", "link=ofdm_uwb", "backend=torch")
    code, llr = noisy_llrs(link.code.n, device)
    theirs, size, _ = fastest_sionna(code, llr)
    fast, slow, other = race(
        3, partial(receiver, observation), partial(plain, observation), partial(theirs, -llr[:size])
    )
    print(f"default backend {256 / fast:.0f} frames/s, torch {256 / slow:.0f}: {slow / fast:.1f} times")
    print(
        f"Sionna's decoder alone, n = {code.n}: {size / other:.0f} frames/s: {256 / fast * other / size:.1f} times"
    )
    _, _, sent, observation = system(device, 128, 8.5, "link=ofdm_uwb")
    errors = [frame_errors(each, sent, observation) for each in (receiver, plain)]
    print(f"frame errors in 128 frames at 8.5 dB: {errors[0]} and {errors[1]}")


@section
def single_carrier(device: torch.device) -> None:
    """sc_uwb: PBiGAMP's time per symbol as block and channel grow, and ep's time against pbigamp's."""
    fixed = (
        "link=sc_uwb",
        "receiver.turbo_iterations=1",
        "receiver.early_stop=false",
        "receiver.prior=2GM-EM",
    )
    longer = ("link.block_length=4096", "link.taps=512", "link.pilots=512", "link.bandwidth_mhz=512")
    systems = system(device, 256, 8.0, *fixed), system(device, 32, 8.0, *fixed, *longer)
    short, long = (t / (256 * 512) * 1e9 for t in race(7, *(partial(s[1], s[3]) for s in systems)))
    print(f"{short:.0f} ns a symbol at 512 and 64 taps, {long:.0f} at 4096 and 512: {long / short:.2f} times")
    compare(device, 2048, 7.0, "sc_uwb", "pbigamp", "ep")


@section
def links(device: torch.device) -> None:
    """Each fading link with its paper's receiver: simulating against decoding."""
    points = {
        "ofdm_uwb": 10.0,
        "ofdm_sparse": 15.2,
        "sc_uwb": 8.0,
        "sc_underwater": 9.0,
        "ofdm_doppler": 10.0,
    }
    for name, ebn0_db in points.items():
        link, receiver = unfold.build(f"device={device}", f"link={name}")
        frames = default_batch_size(link) // (4 if name == "ofdm_sparse" else 1)
        source = FrameSource(link, link.snr_db(ebn0_db), seed=0)
        making, decoding = race(
            3, partial(source.take, 0, frames), partial(receiver, source.take(0, frames)[1])
        )
        print(
            f"{name} at {ebn0_db} dB: simulating {making / frames * 1e3:.2f} ms a frame, decoding "
            f"{decoding / frames * 1e3:.2f} ms; {frames / (making + decoding):.0f} frames/s in all"
        )


def processor(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    lines = Path("/proc/cpuinfo").read_text().splitlines() if os.path.exists("/proc/cpuinfo") else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor()
    )
    return f"{name}, {torch.get_num_threads()} threads"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default"
    )
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: PyTorch sees no CUDA device")
    device = torch.device(options.device)
    print(f"{processor(device)}, PyTorch {torch.__version__}")
    for name in options.sections or SECTIONS:
        print(f"\n[{name}] {SECTIONS[name].__doc__}", flush=True)
        with torch.no_grad():
            SECTIONS[name](device)


if __name__ == "__main__":
    main()
