"""Twins of `unfold.modulation.sums`, with their gradients. A program holds a tile of [symbols, points].

Each backward kernel finds the gradient of every point's log posterior, and passes that on to the inputs.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, launch, load_pair, store_pair


def tile(bits: int) -> int:
    """The symbols in a program."""
    return max(1, 512 >> bits)


@triton.jit
def is_one(bit: tl.tensor, BITS: tl.constexpr) -> Any:
    """Whether each label has this bit, counted from the most significant, [1, labels]."""
    return (tl.arange(0, 1 << BITS)[None, :] >> (BITS - 1 - bit)) & 1 == 1


@triton.jit
def bit_prior(value: tl.tensor, bit: tl.tensor, BITS: tl.constexpr) -> Any:
    return tl.minimum(tl.where(is_one(bit, BITS), -value[:, None], value[:, None]), 0.0)


@triton.jit
def softmax(metric: tl.tensor) -> Any:
    weight = tl.exp(metric - tl.max(metric, 1)[:, None])
    return weight / tl.sum(weight, 1)[:, None]


@triton.jit
def log_sum(metric: tl.tensor, among: tl.tensor) -> Any:
    best = tl.max(tl.where(among, metric, -3e38), 1)
    return best + tl.log(tl.sum(tl.exp(tl.where(among, metric - best[:, None], -200.0)), 1))


@triton.jit
def points_and_priors(
    levels: tl.tensor, llr: tl.tensor, size: tl.tensor, inside: tl.tensor, BITS: tl.constexpr
) -> Any:
    """`llr` points at each symbol's first bit."""
    label = tl.arange(0, 1 << BITS)[None, :]
    a = tl.load(levels + (label >> BITS // 2))
    b = tl.load(levels + (label & (1 << BITS // 2) - 1)) * (BITS > 1)
    prior = bit_prior(tl.load(llr, inside, 0.0), 0, BITS)
    for bit in range(1, BITS):
        prior += bit_prior(tl.load(llr + bit * size, inside, 0.0), bit, BITS)
    return a, b, prior


@triton.jit
def residuals(
    y0: tl.tensor,
    y1: tl.tensor,
    z0: tl.tensor,
    z1: tl.tensor,
    variance: tl.tensor,
    noise: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    prior: tl.tensor,
) -> Any:
    """y − s·ẑ, 1/d and the log posterior."""
    r0, r1 = y0[:, None] - a * z0[:, None] + b * z1[:, None], y1[:, None] - a * z1[:, None] - b * z0[:, None]
    inverse = 1 / ((a * a + b * b) * variance + noise)
    return r0, r1, inverse, prior + tl.log(inverse) - (r0 * r0 + r1 * r1) * inverse


@triton.jit
def output_step(
    r0: tl.tensor, r1: tl.tensor, inverse: tl.tensor, metric: tl.tensor, a: tl.tensor, b: tl.tensor
) -> Any:
    """û and μᵘ."""
    weight = softmax(metric)
    e0 = (a * r0 + b * r1) * inverse
    e1 = (a * r1 - b * r0) * inverse
    u0, u1 = tl.sum(weight * e0, 1), tl.sum(weight * e1, 1)
    e0, e1 = e0 - u0[:, None], e1 - u1[:, None]
    return u0, u1, tl.sum(weight * ((a * a + b * b) * inverse - e0 * e0 - e1 * e1), 1)


@triton.jit
def _symbols(size: tl.tensor, count: tl.tensor, BITS: tl.constexpr, BLOCK: tl.constexpr) -> Any:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return index, index // size * BITS * size + index % size, index < count


@kernel
def _over_points(
    samples: tl.tensor,
    gain: tl.tensor,
    variance: tl.tensor,
    noise: tl.tensor,
    llr: tl.tensor,
    levels: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    to_samples: tl.tensor,
    to_gain: tl.tensor,
    to_variance: tl.tensor,
    to_noise: tl.tensor,
    to_llr: tl.tensor,
    size: tl.tensor,
    count: tl.tensor,
    variance_run: tl.tensor,
    noise_run: tl.tensor,
    DEMAP: tl.constexpr,
    BACK: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`first` and `second` are the results, or going back their gradients. A variance serves a run of symbols."""
    index, at, inside = _symbols(size, count, BITS, BLOCK)
    a, b, prior = points_and_priors(levels, llr + at, size, inside, BITS)
    y0, y1 = load_pair(samples, index, inside)
    z0, z1 = load_pair(gain, index, inside)
    spread = tl.load(variance + index // variance_run, inside, 1.0)
    floor = tl.load(noise + index // noise_run, inside, 1.0)
    r0, r1, inverse, metric = residuals(y0, y1, z0, z1, spread[:, None], floor[:, None], a, b, prior)
    slope = tl.zeros([BLOCK, 1 << BITS], tl.float32)
    energy = a * a + b * b
    to_r0, to_r1, to_d = slope, slope, slope
    if DEMAP:
        for bit in range(BITS):
            ones = is_one(bit, BITS)
            zero, one = log_sum(metric, ~ones), log_sum(metric, ones)
            if BACK:
                given = tl.load(first + at + bit * size, inside, 0.0)[:, None]
                slope += tl.where(ones, -given, given) * tl.exp(
                    metric - tl.where(ones, one[:, None], zero[:, None])
                )
            else:
                tl.store(
                    first + at + bit * size, zero - one - tl.load(llr + at + bit * size, inside, 0.0), inside
                )
    else:
        u0, u1, precision = output_step(r0, r1, inverse, metric, a, b)
        if BACK:
            g0, g1 = load_pair(first, index, inside)
            weight = softmax(metric)
            g = tl.load(second + index, inside, 0.0)[:, None]
            e0, e1 = (a * r0 + b * r1) * inverse, (a * r1 - b * r0) * inverse
            c0, c1 = e0 - u0[:, None], e1 - u1[:, None]
            slope = weight * (
                g0[:, None] * c0
                + g1[:, None] * c1
                + g * (energy * inverse - c0 * c0 - c1 * c1 - precision[:, None])
            )
            c0 = (g0[:, None] - 2 * g * c0) * weight * inverse
            c1 = (g1[:, None] - 2 * g * c1) * weight * inverse
            to_r0 = a * c0 - b * c1
            to_r1 = a * c1 + b * c0
            to_d = -c0 * e0 - c1 * e1 - weight * g * energy * inverse * inverse
        else:
            store_pair(first, index, u0, u1, inside)
            tl.store(second + index, precision, inside)
    if BACK:
        to_r0, to_r1 = to_r0 - 2 * slope * inverse * r0, to_r1 - 2 * slope * inverse * r1
        to_d += slope * inverse * ((r0 * r0 + r1 * r1) * inverse - 1)
        store_pair(to_samples, index, tl.sum(to_r0, 1), tl.sum(to_r1, 1), inside)
        store_pair(
            to_gain, index, -tl.sum(a * to_r0 + b * to_r1, 1), tl.sum(b * to_r0 - a * to_r1, 1), inside
        )
        tl.store(to_variance + index, tl.sum(to_d * energy, 1), inside)
        tl.store(to_noise + index, tl.sum(to_d, 1), inside)
        for bit in range(BITS):
            own = -tl.sum(tl.where(is_one(bit, BITS), slope, 0.0), 1)
            if DEMAP:
                own -= tl.load(first + at + bit * size, inside, 0.0)
            tl.store(to_llr + at + bit * size, own, inside)


@kernel
def _posterior(
    linear: tl.tensor,
    precision: tl.tensor,
    llr: tl.tensor,
    levels: tl.tensor,
    mean: tl.tensor,
    variance: tl.tensor,
    to_linear: tl.tensor,
    to_precision: tl.tensor,
    to_llr: tl.tensor,
    size: tl.tensor,
    count: tl.tensor,
    BACK: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index, at, inside = _symbols(size, count, BITS, BLOCK)
    a, b, prior = points_and_priors(levels, llr + at, size, inside, BITS)
    q0, q1 = load_pair(linear, index, inside)
    strength = tl.load(precision + index // size, inside, 0.0)[:, None]
    weight = softmax(prior + 2 * (a * q0[:, None] + b * q1[:, None]) - (a * a + b * b) * strength)
    m0, m1 = tl.sum(weight * a, 1), tl.sum(weight * b, 1)
    c0, c1 = a - m0[:, None], b - m1[:, None]
    spread = tl.sum(weight * (c0 * c0 + c1 * c1), 1)
    if BACK:
        g0, g1 = load_pair(mean, index, inside)
        g = tl.load(variance + index, inside, 0.0)[:, None]
        slope = weight * (g0[:, None] * c0 + g1[:, None] * c1 + g * (c0 * c0 + c1 * c1 - spread[:, None]))
        store_pair(to_linear, index, 2 * tl.sum(slope * a, 1), 2 * tl.sum(slope * b, 1), inside)
        tl.store(to_precision + index, -tl.sum(slope * (a * a + b * b), 1), inside)
        for bit in range(BITS):
            tl.store(to_llr + at + bit * size, -tl.sum(tl.where(is_one(bit, BITS), slope, 0.0), 1), inside)
    else:
        store_pair(mean, index, m0, m1, inside)
        tl.store(variance + index, spread, inside)


def _run(function: Any, llr: Tensor, tensors: Any, *runs: int, **constants: Any) -> None:
    rows, bits, size = llr.shape
    launch(
        function,
        triton.cdiv(rows * size, tile(bits)),
        *tensors,
        size,
        rows * size,
        *runs,
        **constants,
        BITS=bits,
        BLOCK=tile(bits),
    )


class _OverPoints(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, demaps: bool, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        samples, _, variance, noise, llr, _ = inputs
        context.demaps = demaps
        context.runs = [samples.shape[1] // each.shape[1] for each in (variance, noise)]
        context.save_for_backward(*inputs)
        results = torch.empty_like(llr if demaps else samples), llr.new_empty(0 if demaps else samples.shape)
        _run(_over_points, llr, (*inputs, *results, *[llr] * 5), *context.runs, DEMAP=demaps, BACK=False)
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        samples, *_, llr, _ = inputs = context.saved_tensors
        results = [each.new_empty(samples.shape) for each in inputs[:4]] + [torch.empty_like(llr)]
        _run(
            _over_points,
            llr,
            (*inputs, *map(dense, gradients), *results),
            *context.runs,
            DEMAP=context.demaps,
            BACK=True,
        )
        return None, *(own.sum_to_size(each.shape) for own, each in zip(results, inputs, strict=False)), None


class _Posterior(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        context.save_for_backward(*inputs)
        results = torch.empty_like(inputs[0]), inputs[2].new_empty(inputs[0].shape)
        _run(_posterior, inputs[2], (*inputs, *results, *[inputs[2]] * 3), BACK=False)
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        linear, _, llr, _ = inputs = context.saved_tensors
        results = torch.empty_like(linear), llr.new_empty(linear.shape), torch.empty_like(llr)
        _run(_posterior, llr, (*inputs, *map(dense, gradients), *results), BACK=True)
        return results[0], results[1].sum(1, keepdim=True), results[2], None


def _inputs(
    samples: Tensor, gain: Tensor, variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, ...]:
    rows, size = samples.shape
    variances = (dense(each, rows, each.shape[1]) for each in (variance, noise))
    return (
        dense(samples),
        dense(gain, rows, size),
        *variances,
        dense(llr, rows, llr.shape[1], size),
        dense(levels),
    )


def demap(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> Tensor:
    return _OverPoints.apply(True, *_inputs(samples, gain, gain_variance, noise, llr, levels))[0]


def gain_score(
    samples: Tensor, gain: Tensor, gain_variance: Tensor, noise: Tensor, llr: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    return _OverPoints.apply(False, *_inputs(samples, gain, gain_variance, noise, llr, levels))


def symbol_posterior(linear: Tensor, precision: Tensor, llr: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    rows, _, size = llr.shape
    return _Posterior.apply(dense(linear, rows, size), dense(precision, rows, 1), dense(llr), dense(levels))
