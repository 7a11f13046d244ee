"""Twins of the tap denoiser and of the Markov chain's forward-backward pass."""

from typing import Any

import torch
from numba import prange
from torch import Tensor

from unfold.kernels.runtime import Array, empty, flat, inner, launch, parts_for, share, threaded
from unfold.kernels.simd import (
    LANES,
    exp,
    load,
    load_complex,
    load_some,
    log,
    maximum,
    splat,
    store,
    store_complex,
    store_some,
)


@inner
def _mixture_rows(first: int, end: int, taps: int, components: int, data: Any, work: Array) -> None:
    estimate, variance, log_weights, variances, mean, spread = data
    block = components * taps
    for row in range(first, end):
        weights_at = row * block if len(log_weights) > block else 0
        variances_at = row * block if len(variances) > block else 0
        for column in range(0, taps, LANES):
            place, count = row * taps + column, taps - column
            real, imaginary = load_complex(estimate, place, count)
            power = real * real + imaginary * imaginary
            best = splat(-3e38)
            for part in range(components):
                prior = load_some(variances, variances_at + part * taps + column, count)
                inverse = 1.0 / (prior + variance[row])
                metric = load_some(log_weights, weights_at + part * taps + column, count)
                metric += log(inverse) - power * inverse
                store(work, 2 * part * LANES, metric)
                store(work, (2 * part + 1) * LANES, prior * inverse)
                best = maximum(best, metric)
            mass = shrink = scatter = splat(0.0)
            for part in range(components):
                weight = exp(load(work, 2 * part * LANES) - best)
                store(work, 2 * part * LANES, weight)
                mass += weight
                shrink += weight * load(work, (2 * part + 1) * LANES)
            shrink = shrink / mass
            for part in range(components):
                gap = load(work, (2 * part + 1) * LANES) - shrink
                scatter += load(work, 2 * part * LANES) * gap * gap
            store_complex(mean, place, count, real * shrink, imaginary * shrink)
            store_some(spread, place, count, shrink * variance[row] + power * scatter / mass)


@threaded
def _mixture(
    parts: int, taps: int, components: int, estimate: Array, variance: Array, log_weights: Array,
    variances: Array, mean: Array, spread: Array, work: Array,
) -> None:  # fmt: skip
    for part in prange(parts):
        first, end = share(part, parts, len(variance))
        data = (estimate, variance, log_weights, variances, mean, spread)
        _mixture_rows(first, end, taps, components, data, work[part])


def mixture_posterior(
    estimate: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    (rows, taps), components = estimate.shape, variances.shape[1]
    mean, spread = empty(rows, taps, dtype=torch.complex64), empty(rows, taps)
    parts = parts_for(rows)
    launch(
        _mixture, parts, taps, components, flat(estimate), flat(variance, (rows, 1)),
        flat(log_weights, (len(log_weights), components, taps)), flat(variances, (len(variances), components, taps)),
        flat(mean), flat(spread), empty(parts, 2 * components * LANES).numpy(),
    )  # fmt: skip
    return mean, spread


@threaded
def _chain(parts: int, evidence: Array, start: float, rise: Array, fall: Array, odds: Array) -> None:
    taps = evidence.shape[1]
    for part in prange(parts):
        first, end = share(part, parts, len(evidence))
        for row in range(first, end):
            ahead, behind = start, 1.0
            for step in range(taps):  # both directions in one loop, so that their divisions overlap
                back = taps - 1 - step
                odds[row, step] *= ahead
                odds[row, back] *= behind
                if back:
                    big = ahead * evidence[row, step]
                    ahead = (rise[step] + big * (1 - fall[step])) / (1 - rise[step] + big * fall[step])
                    big = behind * evidence[row, back]
                    behind = (fall[back - 1] + big * (1 - fall[back - 1])) / (
                        1 - rise[back - 1] + big * rise[back - 1]
                    )


def chain_odds(evidence: Tensor, start: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    odds = torch.ones_like(evidence, memory_format=torch.contiguous_format)
    ratios = evidence.detach().contiguous().numpy()
    launch(_chain, parts_for(len(odds)), ratios, float(start), flat(rise), flat(fall), odds.numpy())
    return odds
