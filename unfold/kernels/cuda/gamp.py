"""Twin of `GAMPEqualizer.run_layers`. A layer is two FFTs and two kernels, in which a settled row does nothing."""

from typing import Any

import torch
import triton.language as tl

from unfold.kernels.cuda.constellation import output_step, points_and_priors, residuals, tile
from unfold.kernels.cuda.priors import mixture_arguments, mixture_step
from unfold.kernels.cuda.runtime import dense, kernel, larger, launch, load_pair, store_pair

_STATE = ("variance", "score", "precision", "anchor", "estimate", "estimate_variance")
_LEARNABLES = (
    "score_damping",
    "precision_damping",
    "onsager",
    "gain_variance",
    "tap_damping",
    "tap_variance",
    "step",
)


@kernel
def _output(
    spectrum: tl.tensor,
    samples: tl.tensor,
    noise: tl.tensor,
    llr: tl.tensor,
    levels: tl.tensor,
    variance: tl.tensor,
    score: tl.tensor,
    precision: tl.tensor,
    settled: tl.tensor,
    learnables: tl.tensor,
    size: tl.tensor,
    floor: tl.tensor,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    if tl.load(settled + row) == 0:
        correction, spread = (
            tl.load(variance + row) * tl.load(learnables + 2),
            tl.load(variance + row) * tl.load(learnables + 3),
        )
        level, kept, sums = tl.load(noise + row), 1 - tl.load(learnables), tl.zeros([BLOCK], tl.float32)
        least, old = tl.where(floor > 0, -3e38, 0.01 / spread), tl.load(precision + row)
        for first in range(0, size, BLOCK):
            column = first + tl.arange(0, BLOCK)
            index, inside = row * size + column, column < size
            a, b, prior = points_and_priors(levels, llr + row * BITS * size + column, size, inside, BITS)
            y0, y1 = load_pair(samples, index, inside)
            z0, z1 = load_pair(spectrum, index, inside)
            s0, s1 = load_pair(score, index, inside)
            r0, r1, inverse, metric = residuals(
                y0, y1, z0 - s0 * correction, z1 - s1 * correction, spread, level, a, b, prior
            )
            u0, u1, own = output_step(r0, r1, inverse, metric, a, b)
            tl.debug_barrier()  # several threads have read each score
            store_pair(score, index, u0 + (s0 - u0) * kept, u1 + (s1 - u1) * kept, inside)
            sums += tl.where(inside, larger(own, least), 0.0)
        new = larger(tl.sum(sums, 0), floor / (spread + level))
        tl.store(
            precision + row,
            larger(new + (old - new) * (1 - tl.load(learnables + 1)), 0.1 * tl.minimum(old, new)),
        )


@kernel
def _input(
    matched: tl.tensor,
    taps: tl.tensor,
    anchor: tl.tensor,
    estimate: tl.tensor,
    variance: tl.tensor,
    precision: tl.tensor,
    estimate_variance: tl.tensor,
    settled: tl.tensor,
    learnables: tl.tensor,
    log_weights: tl.tensor,
    variances: tl.tensor,
    weights_step: tl.tensor,
    variances_step: tl.tensor,
    components: tl.tensor,
    size: tl.tensor,
    length: tl.tensor,
    tolerance: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """`taps` has rows of `size`, ready for the FFT."""
    row = tl.program_id(0).to(tl.int64)
    if tl.load(settled + row) == 0:
        kept, sums = 1 - tl.load(learnables + 4), tl.zeros([BLOCK], tl.float32)
        spread, step = (
            tl.load(learnables + 5) / tl.load(precision + row),
            tl.load(learnables + 6) / tl.load(precision + row),
        )
        moved, energy = sums, sums
        for first in range(0, length, BLOCK):
            lag = first + tl.arange(0, BLOCK)
            inside = lag < length
            x0, x1 = load_pair(taps, row * size + lag, inside)
            a0, a1 = load_pair(anchor, row * length + lag, inside)
            r0, r1 = load_pair(matched, row * size + lag, inside)
            a0, a1 = x0 + (a0 - x0) * kept, x1 + (a1 - x1) * kept
            r0, r1 = a0 + r0 * step, a1 + r1 * step
            weights, priors = log_weights + row * weights_step + lag, variances + row * variances_step + lag
            shrink, own = mixture_step(r0 * r0 + r1 * r1, spread, weights, priors, components, length, inside)
            store_pair(anchor, row * length + lag, a0, a1, inside)
            store_pair(estimate, row * length + lag, r0, r1, inside)
            r0, r1 = r0 * shrink, r1 * shrink
            store_pair(taps, row * size + lag, r0, r1, inside)
            sums, energy = sums + tl.where(inside, own, 0.0), energy + r0 * r0 + r1 * r1
            moved += (r0 - x0) * (r0 - x0) + (r1 - x1) * (r1 - x1)
        whole = larger(tl.sum(sums, 0), 1e-20)
        tl.store(variance + row, whole)
        tl.store(estimate_variance + row, spread)
        done = (tolerance >= 0) & (tl.sum(moved, 0) <= tolerance * tl.minimum(tl.sum(energy, 0), whole))
        tl.store(settled + row, done.to(tl.int32))


def run_layers(equalizer: Any, given: Any, messages: Any, turn: int) -> Any:
    rows, bits, size = given.llr.shape
    length = messages.taps.shape[1]
    floor, tolerance = equalizer._limits()
    state = {name: getattr(messages, name).clone(memory_format=torch.contiguous_format) for name in _STATE}
    variance, score, precision, anchor, estimate, estimate_variance = state.values()
    taps = torch.nn.functional.pad(messages.taps, (0, size - length))
    settled = variance.new_zeros(rows, dtype=torch.int32)
    seen = [
        dense(each) for each in (given.samples, given.noise, given.llr, equalizer.layout.constellation.levels)
    ]
    log_weights, variances = equalizer.prior.mixture(messages.belief)
    mixture = mixture_arguments(log_weights, variances, length)
    learnables = equalizer.stack.learnable_values(turn)
    for own in torch.stack([learnables[name] for name in _LEARNABLES], 1):
        spectrum = dense(torch.fft.fft(taps))
        outputs = variance, score, precision, settled
        launch(_output, rows, spectrum, *seen, *outputs, own, size, floor, BITS=bits, BLOCK=tile(bits))
        matched = dense(torch.fft.ifft(score, norm="forward"))
        inputs = taps, anchor, estimate, variance, precision, estimate_variance, settled
        launch(_input, rows, matched, *inputs, own, *mixture, size, length, tolerance, BLOCK=128)
    return messages.replace(taps=taps[:, :length], **state)
