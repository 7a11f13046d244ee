"""Several codewords side by side, as one frame."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfold.coding.code import Code
from unfold.coding.decoder import Decoder, OuterDecoder
from unfold.core.records import Decoded
from unfold.core.tensors import constant


class Codewords(Code):
    """`count` codewords of `code`."""

    def __init__(self, code: Code, count: int) -> None:
        super().__init__()
        self.code = code
        self.count = count
        self.k = count * code.k
        self.n = count * code.n
        self.transmitted = constant(
            (code.transmitted.cpu() + code.n * torch.arange(count)[:, None]).flatten()
        )

    @property
    def word_sizes(self) -> list[int]:
        return [self.code.k] * self.count

    def encode_rows(self, bits: Tensor) -> Tensor:
        return self.code.encode_rows(bits.reshape(-1, self.code.k)).view(len(bits), -1)


class MixedCodewords(Code):
    """Codewords of different codes: one of the `runs` after another."""

    def __init__(self, runs: Sequence[Codewords]) -> None:
        super().__init__()
        self.runs: Any = nn.ModuleList(runs)
        self.k = sum(run.k for run in runs)
        self.n = sum(run.n for run in runs)
        starts = itertools.accumulate((run.n for run in runs), initial=0)
        self.transmitted = constant(
            torch.cat([run.transmitted + start for run, start in zip(runs, starts, strict=False)])
        )

    @property
    def word_sizes(self) -> list[int]:
        return [size for run in self.runs for size in run.word_sizes]

    def encode_rows(self, bits: Tensor) -> Tensor:
        pieces = bits.split([run.k for run in self.runs], 1)
        return torch.cat([run.encode_rows(own) for run, own in zip(self.runs, pieces, strict=True)], 1)


def side_by_side(counted: Sequence[tuple[Code, int]]) -> Codewords | MixedCodewords:
    """So many codewords of each code in turn, as one code. Neighbours of the same code are decoded as one batch."""
    groups = itertools.groupby(counted, lambda pair: pair[0])
    runs = [Codewords(code, sum(count for _, count in pairs)) for code, pairs in groups]
    return runs[0] if len(runs) == 1 else MixedCodewords(runs)


class _SideBySideDecoder(OuterDecoder):
    """A frame succeeds if all of its codewords do, and its iterations are their mean."""

    def _words(self, llr: Tensor, iterations: int | None) -> Decoded:
        """The codewords' results, each field as [frames, ...]."""
        raise NotImplementedError

    def decode_again(self, llr: Tensor, memory: Any, iterations: int | None) -> Decoded:
        words = self._words(llr, iterations)
        return words.replace(
            success=words.success.all(1),
            word_success=words.success,
            decoder_iterations=words.decoder_iterations.to(llr.dtype).mean(1),
        )


class CodewordsDecoder(_SideBySideDecoder):
    """Decodes `count` codewords as one batch."""

    def __init__(self, decoder: Decoder, count: int) -> None:
        super().__init__()
        self.decoder = decoder
        self.n = count * decoder.n

    def _words(self, llr: Tensor, iterations: int | None) -> Decoded:
        words = self.decoder.call(llr.reshape(-1, self.decoder.n), None, iterations)
        return words.map(lambda tensor: tensor.reshape(llr.shape[0], -1))


class MixedDecoder(_SideBySideDecoder):
    """Decodes `MixedCodewords`, each of its runs with one of the `decoders`. `word_sizes` are the code's."""

    def __init__(self, decoders: Sequence[Decoder], word_sizes: list[int]) -> None:
        super().__init__()
        self.word_sizes = word_sizes
        self.decoders: Any = nn.ModuleList(decoders)
        self.n = sum(decoder.n for decoder in decoders)

    def _words(self, llr: Tensor, iterations: int | None) -> Decoded:
        pieces = llr.split([decoder.n for decoder in self.decoders], 1)
        runs = [
            run._words(own.contiguous(), iterations) for run, own in zip(self.decoders, pieces, strict=True)
        ]
        return runs[0].map(lambda *fields: torch.cat(fields, 1), *runs[1:])


def frame_decoder(code: Code, decoder_of: Callable[[Code], Decoder]) -> Decoder:
    """The decoder of a frame's whole `code`, where `decoder_of` makes that of a single codeword's code."""
    if isinstance(code, MixedCodewords):
        return MixedDecoder([frame_decoder(run, decoder_of) for run in code.runs], code.word_sizes)
    if isinstance(code, Codewords):
        return CodewordsDecoder(frame_decoder(code.code, decoder_of), code.count)
    return decoder_of(code)
