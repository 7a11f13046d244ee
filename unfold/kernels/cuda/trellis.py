"""Twin of BCJR. A program takes a frame, with a thread for each state, and keeps its metrics in global memory."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, launch


@triton.jit
def _combine(a: tl.tensor, b: tl.tensor, exact: tl.tensor) -> Any:
    return tl.maximum(a, b) + exact * tl.log(1 + tl.exp(-tl.abs(a - b)))


@triton.jit
def _metric(given: tl.tensor, labels: tl.tensor, branch: tl.tensor, width: tl.tensor) -> Any:
    metric = branch.to(tl.float32) * 0
    for label in range(width):
        value = tl.load(given + label)
        metric += tl.minimum(tl.where(tl.load(labels + branch * width + label) != 0, -value, value), 0.0)
    return metric


@triton.jit
def _total(low: tl.tensor, high: tl.tensor, exact: tl.tensor) -> Any:
    best = tl.max(tl.maximum(low, high), 0)
    return best + exact * tl.log(tl.sum(tl.exp(low - best) + tl.exp(high - best), 0))


@kernel
def _bcjr(
    llr: tl.tensor,
    labels: tl.tensor,
    alphas: tl.tensor,
    out: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    terminated: tl.tensor,
    exact: tl.tensor,
    STATES: tl.constexpr,
) -> None:
    frame = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, STATES)
    llr = llr + frame * steps * width
    out = out + frame * steps * width
    alphas = alphas + frame * (steps + 2) * STATES
    tl.store(alphas + state, tl.where(state == 0, 0.0, -1e12))
    for step in range(steps):
        tl.debug_barrier()
        source = alphas + step * STATES + 2 * state % STATES
        given = llr + step * width
        even = tl.load(source) + _metric(given, labels, 2 * state, width)
        odd = tl.load(source + 1) + _metric(given, labels, 2 * state + 1, width)
        alpha = _combine(even, odd, exact)
        tl.store(alphas + (step + 1) * STATES + state, alpha - tl.max(alpha, 0))
    betas = alphas + (steps + 1) * STATES
    tl.store(betas + state, tl.where((state == 0) | (terminated == 0), 0.0, -1e12))
    for back in range(steps):
        tl.debug_barrier()
        step = steps - 1 - back
        low = tl.load(betas + state // 2) + _metric(llr + step * width, labels, state, width)
        high = tl.load(betas + (state + STATES) // 2) + _metric(
            llr + step * width, labels, state + STATES, width
        )
        tl.debug_barrier()
        beta = _combine(low, high, exact)
        alpha = tl.load(alphas + step * STATES + state)
        tl.store(betas + state, beta - tl.max(beta, 0))
        for label in range(width):
            first = tl.load(labels + state * width + label) != 0
            second = tl.load(labels + (state + STATES) * width + label) != 0
            zero = _total(tl.where(first, -1e12, low + alpha), tl.where(second, -1e12, high + alpha), exact)
            one = _total(tl.where(first, low + alpha, -1e12), tl.where(second, high + alpha, -1e12), exact)
            tl.store(out + step * width + label, tl.minimum(tl.maximum(zero - one, -2e6), 2e6))


def bcjr(llr: Tensor, labels: Tensor, terminated: bool, max_log: bool) -> Tensor:
    frames, steps, width = llr.shape
    states = len(labels) // 2
    out = llr.new_empty(llr.shape)
    alphas = llr.new_empty(frames, steps + 2, states)
    sizes = steps, width, terminated, float(not max_log)
    launch(
        _bcjr,
        frames,
        dense(llr),
        dense(labels),
        alphas,
        out,
        *sizes,
        warps=min(8, max(1, states // 32)),
        STATES=states,
    )
    return out + 0 * llr.sum((1, 2), keepdim=True)  # passes a NaN on
