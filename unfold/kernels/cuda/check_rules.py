"""Twins of `unfold.coding.check_rules`, with their gradients. A thread takes one check of one frame."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, larger, launch

_BLOCK = 128


@triton.jit
def sign_of(value: tl.tensor) -> Any:
    return tl.where(value.to(tl.int32, bitcast=True) < 0, -1.0, 1.0)


@triton.jit
def error_of(value: tl.tensor) -> Any:
    """The probability that an LLR's sign is wrong."""
    odds = tl.exp(-tl.abs(value))
    return odds / (1 + odds)


@triton.jit
def odd(a: tl.tensor, b: tl.tensor) -> Any:
    return a * (1 - 2 * b) + b


@triton.jit
def size_of(wrong: tl.tensor) -> Any:
    wrong = larger(wrong, 2.0611536e-9)  # an LLR of 20
    return tl.log((1 - wrong) / wrong)


@triton.jit
def _place(slots: tl.tensor, checks: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr) -> Any:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return index // checks * slots * checks + index % checks, index < count


@kernel
def _sum_product(
    incoming: tl.tensor,
    out: tl.tensor,
    slots: tl.tensor,
    checks: tl.tensor,
    count: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    start, inside = _place(slots, checks, count, BLOCK)
    before, after = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    parity = before + 1
    for slot in range(slots):
        value = tl.load(incoming + start + slot * checks, inside, 0.0)
        tl.store(out + start + slot * checks, before, inside)
        before = odd(before, error_of(value))
        parity = parity * sign_of(value)
    tl.debug_barrier()
    for step in range(slots):
        place = start + (slots - 1 - step) * checks
        value = tl.load(incoming + place, inside, 0.0)
        tl.store(
            out + place,
            size_of(odd(tl.load(out + place, inside, 0.0), after)) * parity * sign_of(value),
            inside,
        )
        after = odd(after, error_of(value))


@kernel
def _sum_product_back(
    incoming: tl.tensor,
    out: tl.tensor,
    gradient: tl.tensor,
    result: tl.tensor,
    slots: tl.tensor,
    checks: tl.tensor,
    count: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """With t = tanh(L/2), an output is 2·atanh ∏ t, whose slope in that product is 1 + cosh(output)."""
    start, inside = _place(slots, checks, count, BLOCK)
    for own in range(slots):
        total = tl.zeros([BLOCK], tl.float32)
        product = total + 1
        for step in range(slots - 1):
            place = start + (own + 1 + step) % slots * checks
            value = tl.load(incoming + place, inside, 0.0)
            size = tl.abs(tl.load(out + place, inside, 0.0))
            slope = tl.where(size < 19.9999, 1 + 0.5 * (tl.exp(size) + tl.exp(-size)), 0.0)
            factor = (1 - 2 * error_of(value)) * sign_of(value)
            total = total * factor + tl.load(gradient + place, inside, 0.0) * slope * product
            product *= factor
        error = error_of(tl.load(incoming + start + own * checks, inside, 0.0))
        tl.store(result + start + own * checks, total * 2 * error * (1 - error), inside)


@kernel
def _min_sum(
    incoming: tl.tensor,
    offset: tl.tensor,
    gradient: tl.tensor,
    out: tl.tensor,
    slopes: tl.tensor,
    slots: tl.tensor,
    checks: tl.tensor,
    count: tl.tensor,
    BACK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    start, inside = _place(slots, checks, count, BLOCK)
    least = tl.full([BLOCK], 1e4, tl.float32)
    second = least
    parity = least * 0 + 1
    cut = tl.load(offset)
    best = tl.full([BLOCK], -1, tl.int32)
    next_best = best
    for slot in range(slots):
        value = tl.load(incoming + start + slot * checks, inside, 0.0)
        size = tl.abs(value)
        parity = tl.where(value == value, parity * sign_of(value), value)
        next_best = tl.where(size < least, best, tl.where(size < second, slot, next_best))
        best = tl.where(size < least, slot, best)
        second, least = tl.minimum(second, tl.maximum(least, size)), tl.minimum(least, size)
    to_best, to_next = least * 0, least * 0
    for slot in range(slots):
        place = start + slot * checks
        size = tl.where(best == slot, second, least) - cut
        sign = parity * sign_of(tl.load(incoming + place, inside, 0.0))
        if BACK:
            own = tl.where(size >= 0, tl.load(gradient + place, inside, 0.0) * sign, 0.0)
            to_best = to_best + tl.where(best == slot, 0.0, own)
            to_next = to_next + tl.where(best == slot, own, 0.0)
        else:
            tl.store(out + place, tl.maximum(size, 0.0) * sign, inside)
    if BACK:
        tl.store(slopes + tl.program_id(0), -tl.sum(tl.where(inside, to_best + to_next, 0.0), 0))
        for slot in range(slots):
            own = tl.where(best == slot, to_best, tl.where(next_best == slot, to_next, 0.0))
            tl.store(
                out + start + slot * checks,
                own * sign_of(tl.load(incoming + start + slot * checks, inside, 0.0)),
                inside,
            )


def _run(function: Any, incoming: Tensor, *others: Tensor, **constants: Any) -> None:
    frames, slots, checks = incoming.shape
    launch(
        function,
        triton.cdiv(frames * checks, _BLOCK),
        incoming,
        *others,
        slots,
        checks,
        frames * checks,
        **constants,
        BLOCK=_BLOCK,
    )


class _SumProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, incoming: Tensor) -> Tensor:
        _run(_sum_product, incoming, out := torch.empty_like(incoming))
        context.save_for_backward(incoming, out)
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:
        incoming, out = context.saved_tensors
        _run(_sum_product_back, incoming, out, dense(gradient), result := torch.empty_like(incoming))
        return result


class _MinSum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, incoming: Tensor, offset: Tensor) -> Tensor:
        out = torch.empty_like(incoming)
        _run(_min_sum, incoming, offset, out, out, out, BACK=False)
        context.save_for_backward(incoming, offset)
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        incoming, offset = context.saved_tensors
        result = torch.empty_like(incoming)
        slopes = incoming.new_empty(triton.cdiv(incoming[:, 0].numel(), _BLOCK))
        _run(_min_sum, incoming, offset, dense(gradient), result, slopes, BACK=True)
        return result, slopes.sum()


def sum_product(incoming: Tensor) -> Tensor:
    return _SumProduct.apply(dense(incoming))


def min_sum(incoming: Tensor, offset: Tensor) -> Tensor:
    return _MinSum.apply(dense(incoming), offset)
