"""LDPC decoding, alone and beside Sionna's."""

import sys
import time
from functools import cache, partial
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

import unfold
from benchmarks.timing import race, threads
from unfold.core.draws import stream
from unfold.evaluation.monte_carlo import FrameSource, default_batch_size

ITERATIONS = 20


@cache
def noisy_llrs(n: int, device: torch.device) -> tuple[unfold.LDPCCode, Tensor]:
    """A regular (3, 6) code, and about four million of its LLRs at Eb/N0 = 2 dB."""
    link, _ = unfold.build(
        f"device={device}", "link=awgn", "link.construction=regular", f"link.code_length={n}"
    )
    _, seen = link.simulate((1 << 17) // n * 32, 2.0, generator=stream("benchmark", device=device))
    assert isinstance(link.code, unfold.LDPCCode)
    return link.code, 4 * seen.samples[:, 0].real / seen.noise_variance[:, None]


@cache
def fastest_sionna(code: unfold.LDPCCode, llr: Tensor) -> tuple[Any, int, str]:
    """Sionna's fastest eager sum-product decoder, its best batch size, and a description of both."""
    try:
        from sionna.phy.fec.ldpc import LDPCBPDecoder
    except ImportError:
        sys.exit("This section needs Sionna: run `scripts/setup benchmark`")
    trials, device = [], "cpu" if llr.is_cpu else f"cuda:{llr.device.index}"
    sizes = [max(1, (1 << bits) // code.n) for bits in ((15, 17, 19) if llr.is_cpu else (19, 21, 22))]
    for rule in ("boxplus", "boxplus-phi"):
        matrix = sparse.csr_matrix(code.matrix)
        decoder = LDPCBPDecoder(matrix, cn_update=rule, num_iter=ITERATIONS, hard_out=False, device=device)
        for size in sizes:
            trials.append((race(1, partial(decoder, -llr[:size]))[0] / len(llr[:size]), decoder, size, rule))
    _, decoder, size, rule = min(trials, key=lambda trial: trial[0])
    return decoder, min(size, len(llr)), f"{rule}, batch {size}"


def per_edge(seconds: float, code: unfold.LDPCCode, frames: int) -> float:
    return seconds / (frames * ITERATIONS * code.matrix.nnz) * 1e9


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


def bp_compiled(device: torch.device) -> None:
    """The same against Sionna under torch.compile, which takes minutes to compile."""
    for n in (1008, 8000):
        code, llr = noisy_llrs(n, device)
        ours = unfold.BPDecoder(code, ITERATIONS, early_stop=False).to(device)
        eager, size, name = fastest_sionna(code, llr)
        torch.compiler.reset()
        theirs, began = torch.compile(eager), time.perf_counter()
        theirs(-llr[:size])
        compiling = time.perf_counter() - began
        own, other = race(7, partial(ours, llr), partial(theirs, -llr[:size]))
        own, other = per_edge(own, code, len(llr)), per_edge(other, code, size)
        print(
            f"n = {n}: {own:.2f} ns, Sionna {other:.1f} ({name}, {compiling:.0f} s to compile): "
            f"{other / own:.0f} times"
        )


def bp_threads(device: torch.device) -> None:
    """BP on one thread and on two, and the latency of a single frame."""

    def run(count: int, decoder: unfold.BPDecoder, llr: Tensor) -> None:
        with threads(count):
            decoder(llr)

    for n in (1008, 8000):
        code, llr = noisy_llrs(n, device)
        fixed = partial(unfold.BPDecoder, code, ITERATIONS, early_stop=False)
        exact, layered = fixed().to(device), fixed(rule="min-sum", schedule="layered").to(device)
        times = race(15, *(partial(run, *each, llr) for each in ((1, exact), (2, exact), (1, layered))))
        one, two, simple = (per_edge(seconds, code, len(llr)) for seconds in times)
        print(
            f"n = {n}, one thread: sum-product {one:.2f} ns per edge and iteration, layered min-sum "
            f"{simple:.2f}; two threads are {one / two:.2f} times as fast; "
            f"one frame takes {race(31, partial(exact, llr[:1]))[0] * 1e3:.2f} ms"
        )


def code_length(device: torch.device) -> None:
    """Simulating and decoding 256 frames of awgn at a fixed depth, in the batches of `unfold evaluate`."""

    def run(link: Any, receiver: Any) -> None:
        source, size = FrameSource(link, link.snr_db(2.0), seed=0), min(256, default_batch_size(link))
        for start in range(0, 256, size):
            receiver(source.take(start, size)[1])

    lengths, options = (
        (1_000, 10_000, 100_000),
        (f"device={device}", "link=awgn", "receiver.early_stop=false"),
    )
    times = race(5, *(partial(run, *unfold.build(*options, f"link.code_length={n}")) for n in lengths))
    for n, short, long in zip(lengths, times, times[1:], strict=False):
        print(f"n = {10 * n} takes {long / short:.1f} times as long as n = {n}")
