"""Twins of `GAMPEqualizer.run_layers` and `known_symbol_gamp`: all layers on one row, while it is in cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu import fft
from unfold.kernels.cpu.constellation import AXIS, POINTS, axes_of, axis_priors, fill_table, score_vector
from unfold.kernels.cpu.priors import mixture_vector
from unfold.kernels.cpu.runtime import flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    load,
    load_complex,
    maximum,
    only,
    splat,
    store,
    store_complex,
    total,
)

# The order in which `_layers` unpacks the messages. That of the learnables is `TunedLayer`'s.
_STATE = ("taps", "variance", "score", "precision", "anchor", "estimate", "estimate_variance")


@inner
def _known_score(
    sample: Any, gain: Any, symbol: Any, variance: float, noise: float
) -> tuple[Vector, Vector, Vector]:
    (y0, y1), (z0, z1), (s0, s1) = sample, gain, symbol
    strength = s0 * s0 + s1 * s1
    weight = 1.0 / (strength * variance + noise)
    real, imaginary = s0 * y0 + s1 * y1 - strength * z0, s0 * y1 - s1 * y0 - strength * z1
    return real * weight, imaginary * weight, strength * weight


@kernel
def _layers(
    first: int, end: int, given: Any, state: Any, mixture: Any, levels: Any, learnables: Any, sizes: Any
) -> None:
    samples, noise, llr, twiddles = given
    taps, variance, score, precision, anchor, estimate, estimate_variance = state
    size, length, bits, components, floor, tolerance = sizes
    priors, metrics, distances = scratch_memory(2 * AXIS), scratch_memory(POINTS), scratch_memory(POINTS)
    table, parts, work = (
        scratch_memory(6 * 256),
        scratch_memory(2 * components * LANES),
        scratch_memory(4 * size),
    )
    for row in range(first, end):
        for layer in range(len(learnables)):
            score_damping, precision_damping, tap_damping, onsager, gain_factor, tap_factor, step = (
                learnables[layer]
            )
            for column in range(0, size, LANES):
                x0, x1 = load_complex(taps, row * length + column, length - column)
                store(work, column, x0)
                store(work, size + column, x1)
            at = fft.transform(work, np.int64(0), size, twiddles, False)

            spread, correction = variance[row] * gain_factor, variance[row] * onsager
            fill_table(table, levels, spread, noise[row])
            least, precisions = -3e38 if floor or not bits else 0.01 / spread, splat(0.0)
            for column in range(0, size, LANES):
                place = row * size + column
                y, (old0, old1) = load_complex(samples, place, LANES), load_complex(score, place, LANES)
                gain = (
                    load(work, at + column) - old0 * correction,
                    load(work, at + size + column) - old1 * correction,
                )
                if bits:
                    axis_priors(llr, row * bits * size + column, size, LANES, bits, priors)
                    u0, u1, own = score_vector(y, gain, levels, table, priors, metrics, distances)
                else:  # `llr` holds the symbols themselves
                    u0, u1, own = _known_score(y, gain, load_complex(llr, place, LANES), spread, noise[row])
                precisions += maximum(splat(least), own)
                u0, u1 = u0 + (old0 - u0) * (1 - score_damping), u1 + (old1 - u1) * (1 - score_damping)
                store_complex(score, place, LANES, u0, u1)
                store(work, at + column, u0)
                store(work, at + size + column, u1)
            new, old = max(total(precisions), floor / (spread + noise[row]), 1e-20), precision[row]
            precision[row] = max(new + (old - new) * (1 - precision_damping), 0.1 * min(old, new))
            estimate_variance[row], step = tap_factor / precision[row], step / precision[row]
            at = fft.transform(work, at, size, twiddles, True)

            variances = moved = energy = splat(0.0)
            for column in range(0, length, LANES):
                place, count = row * length + column, length - column
                (x0, x1), (a0, a1) = load_complex(taps, place, count), load_complex(anchor, place, count)
                a0, a1 = x0 + (a0 - x0) * (1 - tap_damping), x1 + (a1 - x1) * (1 - tap_damping)
                r0 = only(a0 + load(work, at + column) * step, count)
                r1 = only(a1 + load(work, at + size + column) * step, count)
                shrink, own = mixture_vector(
                    r0 * r0 + r1 * r1, estimate_variance[row], mixture, row, column, length, components, parts
                )
                new0, new1 = r0 * shrink, r1 * shrink
                store_complex(anchor, place, count, a0, a1)
                store_complex(estimate, place, count, r0, r1)
                store_complex(taps, place, count, new0, new1)
                variances += only(own, count)
                moved += (new0 - x0) * (new0 - x0) + (new1 - x1) * (new1 - x1)
                energy += new0 * new0 + new1 * new1
            variance[row] = max(total(variances), 1e-20)
            if tolerance >= 0 and total(moved) <= tolerance * min(total(energy), variance[row]):
                break


def _run(
    given: Any, known: Tensor, messages: Any, prior: Any, learnables: Tensor, levels: Tensor, *limits: float
) -> Any:
    """`known` is the bits' LLRs, or the complex symbols. The transform needs a power of two."""
    rows, size = given.samples.shape
    if size < 32 or size.bit_count() > 1:
        return NotImplemented
    length = messages.taps.shape[1]
    bits = 0 if known.is_complex() else known.shape[1]
    mixture = prior.mixture(messages.belief)
    components = mixture[1].shape[1]
    state = {name: getattr(messages, name).clone(memory_format=torch.contiguous_format) for name in _STATE}
    launch(
        _layers,
        rows,
        (flat(given.samples), flat(given.noise), flat(known), fft.twiddles(size)),
        tuple(map(flat, state.values())),
        tuple(flat(values, (len(values), components, length)) for values in mixture),
        axes_of(levels, bits),
        learnables.detach().numpy(),
        (size, length, bits, components, *limits),
    )
    return messages.replace(**state)


def run_layers(equalizer: Any, given: Any, messages: Any, turn: int) -> Any:
    learnables = equalizer.stack.learnable_table(turn)
    levels = equalizer.layout.constellation.levels
    return _run(given, given.llr, messages, equalizer.prior, learnables, levels, *equalizer._limits())


def known_symbol_gamp(given: Any, messages: Any, dft: Any, prior: Any, layers: int, damping: float) -> Any:
    learnables = given.noise.new_tensor([damping] * 3 + [1.0] * 4).repeat(layers, 1)
    symbols = given.symbols.expand_as(given.samples)
    return _run(given, symbols, messages, prior, learnables, learnables[0], 0.0, -1.0)
