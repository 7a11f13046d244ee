"""Several codewords side by side, as one frame."""

import torch
from torch import Tensor

from unfold.coding.code import Code
from unfold.coding.decoder import Decoder, any_frames
from unfold.core.records import Decoded
from unfold.core.tensors import constant


class Codewords(Code):
    """`count` codewords of `code`."""

    def __init__(self, code: Code, count: int) -> None:
        super().__init__()
        self.code, self.count, self.k, self.n = code, count, count * code.k, count * code.n
        self.transmitted = constant(
            (code.transmitted.cpu() + code.n * torch.arange(count)[:, None]).flatten()
        )

    def encode_rows(self, bits: Tensor) -> Tensor:
        return self.code.encode_rows(bits.reshape(-1, self.code.k)).view(len(bits), -1)


class CodewordsDecoder(Decoder):
    """Decodes `count` codewords side by side. A frame succeeds if all do; its iterations are their mean."""

    def __init__(self, decoder: Decoder, count: int) -> None:
        super().__init__()
        self.decoder, self.n = decoder, count * decoder.n

    def _joined(self, words: Decoded, llr: Tensor) -> Decoded:
        each = words.map(lambda tensor: tensor.reshape(len(llr), -1))
        return each.replace(
            success=each.success.all(1),
            word_success=each.success,
            decoder_iterations=each.decoder_iterations.to(llr.dtype).mean(1),
        )

    @any_frames
    def decode(self, llr: Tensor) -> Decoded:
        return self._joined(self.decoder.decode(llr.reshape(-1, self.decoder.n)), llr)

    @any_frames
    def decode_within(self, llr: Tensor, iterations: int) -> Decoded:
        return self._joined(self.decoder.decode_within(llr.reshape(-1, self.decoder.n), iterations), llr)
