"""What the turbo loop asks of a decoder."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfold.core.arrays import as_tensor, takes_arrays
from unfold.core.errors import UnfoldError
from unfold.core.parts import StrictModule
from unfold.core.records import Decoded

Method = TypeVar("Method", bound=Callable[..., Decoded])


def any_frames(decode: Method) -> Method:
    """Lets a method that takes [frames, n] take [..., n], in NumPy too. The result's fields get those dimensions."""

    converting = takes_arrays(decode)

    @functools.wraps(decode)
    def wrapper(self: "Decoder", llr: Any, *arguments: Any, **options: Any) -> Decoded:
        self.check(llr := _as_llrs(llr))
        if llr.ndim == 2:
            return converting(self, llr, *arguments, **options)

        def rows(value: Any) -> Any:
            return (
                value
                if value is None or isinstance(value, int)
                else _as_llrs(value).reshape(llr.numel() // self.n, -1)
            )

        result = decode(
            self, rows(llr), *map(rows, arguments), **{key: rows(each) for key, each in options.items()}
        )
        shown = result.replace(memory=None)
        return shown.map(lambda tensor: tensor.reshape((*llr.shape[:-1], *tensor.shape[1:])))

    return wrapper  # type: ignore[return-value]


def _as_llrs(values: Any) -> Tensor:
    llr = as_tensor("llr", values)
    return llr.float() if llr.dtype == torch.int64 and not isinstance(values, Tensor) else llr


class Decoder(StrictModule):
    """A soft-input, soft-output decoder. An LLR is log P(0)/P(1). A subclass sets `n` and defines `decode`.

    Attributes:
        n: the coded bits of a frame.
    """

    n: int

    def decode(self, llr: Tensor) -> Decoded:
        """The full result for `llr` [frames, n]. The built-in decoders take [..., n], in NumPy too."""
        raise NotImplementedError

    def forward(self, llr: Tensor, *, resume: tuple[Any, int | None] | None = None) -> Any:
        """Posterior LLRs of the coded bits for their input `llr`, both [..., n].

        With `resume`, which holds the other arguments of `decode_again`, it gives that method's `Decoded`.
        """
        if resume is not None:
            return self.decode_again(llr, *resume)
        self.check(llr := _as_llrs(llr))
        return self.decode(llr.reshape(-1, self.n)).codeword_llr.view(llr.shape)

    def call(self, llr: Tensor, memory: Any = None, iterations: int | None = None) -> Decoded:
        """`decode_again` of `llr`, `memory` and `iterations`, as a call of the module: its hooks see the result."""
        if type(self).forward is not Decoder.forward:
            return self.decode_again(llr, memory, iterations)
        return self(llr, resume=(memory, iterations))

    def decode_within(self, llr: Tensor, iterations: int) -> Decoded:
        """`decode` of `llr` [frames, n] with at most so many `iterations`, if the decoder iterates."""
        return self.decode(llr)

    def decode_again(self, llr: Tensor, memory: Any, iterations: int | None) -> Decoded:
        """One run within a turbo loop.

        Args:
            llr: [frames, n].
            memory: that of the last result, or None.
            iterations: at most so many in this run. None leaves the decoder's own number.
        """
        return self.decode(llr) if iterations is None else self.decode_within(llr, iterations)

    def check(self, llr: Tensor) -> None:
        """Raise an `UnfoldError` unless `llr` is real floating point, [..., n]."""
        if llr.shape[-1:] != (self.n,) or not llr.is_floating_point():
            raise UnfoldError(f"expected real LLRs [..., {self.n}], got {llr.dtype} {list(llr.shape)}")


class OuterDecoder(Decoder):
    """One that runs other decoders, and passes a limit on the iterations on to them. It defines `decode_again`."""

    @any_frames
    def decode(self, llr: Tensor) -> Decoded:
        return self.decode_again(llr, None, None)

    @any_frames
    def decode_within(self, llr: Tensor, iterations: int) -> Decoded:
        return self.decode_again(llr, None, iterations)


class NoDecoder(Decoder):
    """Passes the LLRs of uncoded bits through."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = n

    @any_frames
    def decode(self, llr: Tensor) -> Decoded:
        none = llr.new_zeros(len(llr), dtype=torch.int64)
        return Decoded(llr, llr, none.bool(), none)
