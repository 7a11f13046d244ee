"""What the turbo loop asks of a decoder."""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.errors import UnfoldError
from unfold.core.records import Decoded


class Decoder(nn.Module):
    """A soft-input, soft-output decoder of `n` coded bits."""

    n: int

    def decode(self, llr: Tensor) -> Decoded:
        """The full result for LLRs [frames, n]."""
        raise NotImplementedError

    def forward(self, llr: Tensor) -> Tensor:
        """Posterior LLRs of the coded bits: [..., n] to [..., n]."""
        self.check(llr)
        return self.decode(llr.reshape(-1, self.n)).codeword_llr.view(llr.shape)

    def decode_within(self, llr: Tensor, iterations: int) -> Decoded:
        """`decode` with at most so many iterations, if the decoder iterates."""
        return self.decode(llr)

    def decode_again(self, llr: Tensor, memory: Any, iterations: int | None) -> Decoded:
        """What the turbo loop calls. `memory` is that of the last result, and `iterations` may limit this run."""
        return self.decode(llr) if iterations is None else self.decode_within(llr, iterations)

    def check(self, llr: Tensor) -> None:
        if llr.shape[-1:] != (self.n,) or not llr.is_floating_point():
            raise UnfoldError(f"expected real LLRs [..., {self.n}], got {llr.dtype} {list(llr.shape)}")


class NoDecoder(Decoder):
    """Passes the LLRs of uncoded bits through."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = n

    def decode(self, llr: Tensor) -> Decoded:
        none = llr.new_zeros(len(llr), dtype=torch.int64)
        return Decoded(llr, llr, none.bool(), none)
