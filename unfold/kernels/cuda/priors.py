"""Twins of the tap denoiser and of the Markov chain's forward-backward pass."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, launch, load_pair, store_pair

_BLOCK = 128


@triton.jit
def mixture_step(
    power: tl.tensor,
    variance: tl.tensor,
    log_weights: tl.tensor,
    variances: tl.tensor,
    components: tl.tensor,
    taps: tl.tensor,
    inside: tl.tensor,
) -> Any:
    """The posterior mean as a multiple of the estimate, and the posterior variance, by running sums."""
    mass = tl.zeros_like(power)
    best = mass - 3e38
    shrink = mass
    scatter = mass
    for part in range(components):
        prior = tl.load(variances + part * taps, inside, 1.0)
        inverse = 1 / (prior + variance)
        metric = (
            tl.maximum(tl.load(log_weights + part * taps, inside, 0.0), -1e30)
            + tl.log(inverse)
            - power * inverse
        )
        top = tl.maximum(best, metric)
        kept = mass * tl.exp(best - top)
        weight = tl.exp(metric - top)
        gap = prior * inverse - shrink
        mass = kept + weight
        best = top
        shrink = (shrink * kept + prior * inverse * weight) / mass
        scatter = (scatter + gap * gap * weight / mass) * kept / mass
    return shrink, shrink * variance + power * scatter


def mixture_arguments(log_weights: Tensor, variances: Tensor, taps: int) -> tuple[Any, ...]:
    """Both tables, the step between two rows of each, and the number of components."""
    tables = [dense(each, len(each), variances.shape[1], taps) for each in (log_weights, variances)]
    return *tables, *(each[0].numel() * (len(each) > 1) for each in tables), variances.shape[1]


@kernel
def _mixture(
    estimate: tl.tensor,
    variance: tl.tensor,
    mean: tl.tensor,
    spread: tl.tensor,
    log_weights: tl.tensor,
    variances: tl.tensor,
    weights_step: tl.tensor,
    variances_step: tl.tensor,
    components: tl.tensor,
    taps: tl.tensor,
    count: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = index // taps
    lag = index % taps
    inside = index < count
    r0, r1 = load_pair(estimate, index, inside)
    log_weights, variances = log_weights + row * weights_step + lag, variances + row * variances_step + lag
    shrink, own = mixture_step(
        r0 * r0 + r1 * r1,
        tl.load(variance + row, inside, 1.0),
        log_weights,
        variances,
        components,
        taps,
        inside,
    )
    store_pair(mean, index, r0 * shrink, r1 * shrink, inside)
    tl.store(spread + index, own, inside)


def mixture_posterior(
    estimate: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    rows, taps = estimate.shape
    results = (estimate.new_empty(estimate.shape), variance.new_empty(estimate.shape))
    given = (
        dense(estimate),
        dense(variance, rows, 1),
        *results,
        *mixture_arguments(log_weights, variances, taps),
    )
    launch(_mixture, triton.cdiv(rows * taps, _BLOCK), *given, taps, rows * taps, BLOCK=_BLOCK)
    return results


@kernel
def _chain(
    evidence: tl.tensor,
    start: tl.tensor,
    rise: tl.tensor,
    fall: tl.tensor,
    odds: tl.tensor,
    rows: tl.tensor,
    taps: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = row < rows
    behind = tl.full([BLOCK], 1.0, tl.float32)
    ahead = behind * tl.load(start)
    for lag in range(taps):
        tl.store(odds + row * taps + lag, ahead, inside)
        big = ahead * tl.load(evidence + row * taps + lag, inside, 1.0)
        up, down = tl.load(rise + lag, lag < taps - 1, 0.5), tl.load(fall + lag, lag < taps - 1, 0.5)
        ahead = (up + big * (1 - down)) / (1 - up + big * down)
    tl.debug_barrier()
    for step in range(1, taps):
        lag = taps - 1 - step
        big = behind * tl.load(evidence + row * taps + lag + 1, inside, 1.0)
        up = tl.load(rise + lag)
        down = tl.load(fall + lag)
        behind = (down + big * (1 - down)) / (1 - up + big * up)
        tl.store(odds + row * taps + lag, tl.load(odds + row * taps + lag, inside, 1.0) * behind, inside)


def chain_odds(evidence: Tensor, start: Tensor, rise: Tensor, fall: Tensor) -> Tensor:
    odds = evidence.new_empty(evidence.shape)
    launch(
        _chain,
        triton.cdiv(len(odds), 32),
        *map(dense, (evidence, start, rise, fall)),
        odds,
        *odds.shape,
        warps=1,
        BLOCK=32,
    )
    return odds
