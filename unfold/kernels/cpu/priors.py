"""Twins of the tap denoiser and of the Markov chain's forward-backward pass."""

from typing import Any

import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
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
def mixture_vector(
    power: Vector,
    variance: float,
    mixture: Any,
    row: int,
    column: int,
    taps: int,
    components: int,
    work: Array,
) -> tuple[Vector, Vector]:
    """The posterior mean as a multiple of the estimate, and the posterior variance."""
    log_weights, variances = mixture
    block = components * taps
    weights_at = column + (row * block if len(log_weights) > block else 0)
    variances_at = column + (row * block if len(variances) > block else 0)
    best = splat(-3e38)
    for part in range(components):
        prior = load_some(variances, variances_at + part * taps, taps - column)
        inverse = 1.0 / (prior + variance)
        metric = (
            load_some(log_weights, weights_at + part * taps, taps - column) + log(inverse) - power * inverse
        )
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
    return shrink, shrink * variance + power * scatter / mass


@kernel
def _mixture(first: int, end: int, taps: int, components: int, data: Any, mixture: Any) -> None:
    estimate, variance, mean, spread = data
    work = scratch_memory(2 * components * LANES)
    for row in range(first, end):
        for column in range(0, taps, LANES):
            place = row * taps + column
            count = taps - column
            real, imaginary = load_complex(estimate, place, count)
            power = real * real + imaginary * imaginary
            shrink, own = mixture_vector(power, variance[row], mixture, row, column, taps, components, work)
            store_complex(mean, place, count, real * shrink, imaginary * shrink)
            store_some(spread, place, count, own)


def mixture_posterior(
    estimate: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    rows, taps = estimate.shape
    components = variances.shape[1]
    mean, spread = empty(rows, taps, dtype=torch.complex64), empty(rows, taps)
    mixture = tuple(flat(values, (len(values), components, taps)) for values in (log_weights, variances))
    data = (flat(estimate), flat(variance, (rows, 1)), flat(mean), flat(spread))
    launch(_mixture, rows, taps, components, data, mixture, grain=32)
    return mean, spread


@kernel
def _chain(
    first: int, end: int, evidence: Array, start: float, rise: Array, fall: Array, odds: Array
) -> None:
    taps = evidence.shape[1]
    for row in range(first, end):
        ahead = start
        behind = 1.0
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
    launch(_chain, len(odds), ratios, float(start), flat(rise), flat(fall), odds.numpy(), grain=8)
    return odds
