"""Quasi-cyclic and fixed-point decoding, and relaxed BP, beside release 0.1.0."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import unfold
from benchmarks.decoding import ITERATIONS, fastest_sionna, per_edge
from benchmarks.release import both_releases, medians
from benchmarks.resources import apart, command
from benchmarks.timing import race, threads
from unfold.core.draws import stream
from unfold.standards.nr.ldpc import LiftedCode

_LOAD = """
torch.set_num_threads(1)
code = unfold.LDPCCode.from_file({path!r})
llr = {mean} + (2 * {mean}) ** 0.5 * torch.randn(256, code.n, generator=torch.Generator().manual_seed(0))
one, stopping = llr[:1], unfold.BPDecoder(code, 20)
exact = unfold.BPDecoder(code, 20, early_stop=False)
options = dict(schedule="layered", rule="min-sum", scale=0.75, early_stop=False)
simple = unfold.BPDecoder(code, 20, **options)
result = code.matrix.nnz
"""


def _largest_5g_code() -> tuple[unfold.LDPCCode, torch.Tensor]:
    """Base graph 1 at Z = 384 as a plain matrix, and 64 codewords' LLRs at Eb/N0 = 1.5 dB."""
    code = unfold.LDPCCode(LiftedCode(1, 384, 8448, 46).matrix)
    return code, 1.83 + 3.66**0.5 * torch.randn(64, code.n, generator=stream("benchmark"))


def _published_codes() -> list[tuple[Path, float]]:
    """Each with the mean of its LLRs near a frame error rate of 1e-2."""
    if "UNFOLD_DATA" not in os.environ:
        sys.exit("This section needs UNFOLD_DATA, the folder of published codes")
    folder = Path(os.environ["UNFOLD_DATA"], "codes").resolve()
    return [(folder / "WIMAX_288_576.alist", 3.2), (folder / "WIFI_540_648.alist", 7.6)]


def one_codeword(device: torch.device) -> None:
    """One codeword against each of a batch, and against release 0.1.0, on one thread."""
    code, llr = _largest_5g_code()
    for schedule in ("flooding", "layered"):
        decoder = unfold.BPDecoder(code, ITERATIONS, early_stop=False, schedule=schedule)
        with threads(1):
            one, batch = race(9, partial(decoder, llr[:1]), partial(decoder, llr))
        print(f"Z = 384, {schedule}: one takes {1e3 * one:.2f} ms, {64 * one / batch:.2f} times each of 64")
    with both_releases() as releases:
        for path, mean in _published_codes():
            for release in releases:
                release(_LOAD.format(path=str(path), mean=mean))
            for name in ("exact", "stopping"):
                old, new = medians(9, *((release, f"{name}.decode(one)", 200) for release in releases))
                print(
                    f"{path.stem}, {name}: {1e6 * new:.0f} µs, 0.1.0 {1e6 * old:.0f} µs: {new / old:.2f} of its time"
                )


def fixed_point(device: torch.device) -> None:
    """Layered min-sum in 8 and 16 bits, against float32 in release 0.1.0, on one thread."""
    with both_releases() as (first, now), tempfile.TemporaryDirectory() as folder:
        unfold.LDPCCode.regular(1008, 504).to_alist(regular := Path(folder, "regular_1008.alist"))
        _largest_5g_code()[0].to_alist(largest := Path(folder, "5G_Z384.alist"))
        for path, mean in [*_published_codes(), (regular, 3.2), (largest, 1.83)]:
            edges, _ = (release(_LOAD.format(path=str(path), mean=mean)) for release in (first, now))
            now("short, long = (unfold.BPDecoder(code, 20, **options, bits=bits) for bits in (8, 16))")
            trials = [
                (first, "simple(llr)", 1),
                *((now, f"{name}(llr)", 1) for name in ("simple", "long", "short")),
            ]
            old, *new = (each / (256 * 20 * edges) * 1e9 for each in medians(7, *trials))
            figures = (
                f"{name} {own:.3f} ({old / own:.1f} times)"
                for name, own in zip(("float32", 16, 8), new, strict=True)
            )
            print(f"{path.stem}, ns an edge and iteration: 0.1.0 {old:.2f}; now {', '.join(figures)}")


def bp_5g(device: torch.device) -> None:
    """Flooding sum-product on base graph 1 at Z = 384, against Sionna: 20 iterations, no early stop."""
    code, llr = _largest_5g_code()
    llr, ours = llr.to(device), unfold.BPDecoder(code, ITERATIONS, early_stop=False).to(device)
    theirs, size, name = fastest_sionna(code, llr)
    own, other = race(5, partial(ours, llr), partial(theirs, -llr[:size]))
    own, other = per_edge(own, code, len(llr)), per_edge(other, code, size)
    differing = int(((ours(llr[:16]) < 0) != (theirs(-llr[:16]) > 0)).sum())
    print(
        f"{own:.2f} ns, Sionna {other:.1f} ({name}): {other / own:.0f} times; {differing} of {16 * code.n} bits differ"
    )


def rbp(device: torch.device) -> None:
    """rbp on ofdm_sparse at 15.2 dB, against release 0.1.0."""
    with both_releases() as releases:
        for release in releases:
            release(
                "link, receiver = unfold.build('link=ofdm_sparse', 'device=cpu')\n"
                "seen = link.simulate(64, 15.2, generator=torch.Generator().manual_seed(0))[1]"
            )
        old, new = medians(5, *((release, "receiver(seen)", 1) for release in releases))
    print(f"{1e3 * new / 64:.1f} ms a frame, 0.1.0 {1e3 * old / 64:.1f} ms: {old / new:.1f} times")
    words = "train", "link=ofdm_sparse", "trainer.steps=2", "trainer.validation_frames=1", "device=cpu"
    print(f"training takes {apart(partial(command, *words))[0]:.2f} GB above the imports")
