"""Twins of convolutional encoding and of BCJR, which runs with 16 frames in the lanes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import Array, empty, flat, inner, kernel, launch, scratch_memory
from unfold.kernels.cpu.simd import (
    LANES,
    Vector,
    absolute,
    clamp,
    exp,
    lane_of,
    load,
    log,
    maximum,
    minimum,
    negate,
    splat,
    store,
)

_IMPOSSIBLE = -1e12


@kernel
def _walk(first: int, end: int, bits: Array, labels: Array, out: Array) -> None:
    for frame in range(first, end):
        branch = 0
        for step in range(out.shape[1]):
            branch >>= 1
            if step < bits.shape[1] and bits[frame, step] != labels[branch, -1]:
                branch += len(labels) // 2
            for output in range(out.shape[2]):
                out[frame, step, output] = labels[branch, output]


def walk_trellis(bits: Tensor, labels: Tensor, tail: int) -> Tensor:
    out = empty(len(bits), bits.shape[1] + tail, labels.shape[1] - 1, dtype=torch.int8)
    launch(_walk, len(bits), bits.contiguous().numpy(), labels.numpy(), out.numpy(), grain=64)
    return out


@inner
def _combine(a: Vector, b: Vector, max_log: bool) -> Vector:
    return maximum(a, b) if max_log else maximum(a, b) + log(1.0 + exp(negate(absolute(a - b))))


@inner
def _branch_metrics(given: Array, step: int, labels: Array, metrics: Array) -> None:
    for branch in range(len(labels)):
        metric = splat(0.0)
        for label in range(labels.shape[1]):
            value = load(given, (step * labels.shape[1] + label) * LANES)
            metric += minimum(negate(value) if labels[branch, label] else value, 0.0)
        store(metrics, branch * LANES, metric)


@inner
def _normalise(values: Array, start: int, states: int) -> None:
    best = load(values, start * LANES)
    for state in range(1, states):
        best = maximum(best, load(values, (start + state) * LANES))
    for state in range(states):
        store(values, (start + state) * LANES, load(values, (start + state) * LANES) - best)


@kernel
def _bcjr(first: int, end: int, llr: Array, out: Array, labels: Array, settings: Any) -> None:
    steps, terminated, max_log = settings
    states = len(labels) // 2
    width = labels.shape[1]
    given, alphas = scratch_memory(steps * width * LANES), scratch_memory((steps + 1) * states * LANES)
    betas, metrics = scratch_memory(states * LANES), scratch_memory(2 * states * LANES)
    for group in range(first, end, LANES):
        lanes = min(LANES, end - group)
        for place in range(steps * width):
            for lane in range(lanes):
                given[place * LANES + lane] = llr[(group + lane) * steps * width + place]
        for state in range(states):
            store(alphas, state * LANES, _IMPOSSIBLE if state else 0.0)
            store(betas, state * LANES, _IMPOSSIBLE if state and terminated else 0.0)
        for step in range(steps):
            _branch_metrics(given, step, labels, metrics)
            for state in range(states):
                source = (step * states + (2 * state & states - 1)) * LANES
                even = load(alphas, source) + load(metrics, 2 * state * LANES)
                odd = load(alphas, source + LANES) + load(metrics, (2 * state + 1) * LANES)
                store(alphas, ((step + 1) * states + state) * LANES, _combine(even, odd, max_log))
            _normalise(alphas, (step + 1) * states, states)
        for step in range(steps - 1, -1, -1):
            _branch_metrics(given, step, labels, metrics)
            for branch in range(2 * states):
                store(
                    metrics,
                    branch * LANES,
                    load(metrics, branch * LANES) + load(betas, (branch >> 1) * LANES),
                )
            for state in range(states):
                low, high = load(metrics, state * LANES), load(metrics, (states + state) * LANES)
                store(betas, state * LANES, _combine(low, high, max_log))
            _normalise(betas, np.int64(0), states)
            for label in range(width):
                zero = one = splat(_IMPOSSIBLE)
                for branch in range(2 * states):
                    path = load(metrics, branch * LANES) + load(
                        alphas, (step * states + (branch & states - 1)) * LANES
                    )
                    if labels[branch, label]:
                        one = _combine(one, path, max_log)
                    else:
                        zero = _combine(zero, path, max_log)
                posterior = clamp(zero - one, -2e6, 2e6)
                for lane in range(lanes):
                    out[((group + lane) * steps + step) * width + label] = lane_of(posterior, lane)


def bcjr(llr: Tensor, labels: Tensor, terminated: bool, max_log: bool) -> Tensor:
    out = empty(*llr.shape)
    launch(
        _bcjr,
        len(llr),
        flat(llr),
        flat(out),
        labels.numpy(),
        (llr.shape[1], terminated, max_log),
        grain=LANES,
    )
    return out + 0 * llr.sum((1, 2), keepdim=True)  # passes a NaN on
