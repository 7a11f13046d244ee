"""A user's module in the place of the decoder of one codeword."""

from typing import Any

from torch import Tensor, nn

from unfold.coding.bp import BPDecoder
from unfold.coding.decoder import Decoder, OuterDecoder
from unfold.core.errors import SettingError
from unfold.core.parts import call_part
from unfold.core.records import Decoded
from unfold.core.torch_internals import with_children


def is_decoder(module: nn.Module) -> bool:
    """Whether it is a `Decoder` that decodes by its `decode`, and not by a `forward` of its own alone."""
    kind = type(module)
    overrides_forward_only = kind.forward is not Decoder.forward and "decode" not in vars(kind)
    return isinstance(module, Decoder) and not overrides_forward_only


class PartDecoder(OuterDecoder):
    """Runs `part` in place of the `usual` decoder. Neither is a submodule: the receiver holds the part.

    A part that is no `Decoder` only gives posterior LLRs. The code then gives their information bits, and whether
    they pass its checks.
    """

    def __init__(self, part: nn.Module, usual: Decoder) -> None:
        super().__init__()
        if isinstance(part, Decoder) and getattr(part, "n", usual.n) != usual.n:
            raise SettingError("decoder", f"takes {part.n} LLRs, but a codeword has {usual.n}")
        self.n = usual.n
        self.held = (part,)
        self.judge: Any = usual.judge if isinstance(usual, PartDecoder) else _judge_of(usual)

    def decode_again(self, llr: Tensor, memory: Any, iterations: int | None) -> Decoded:
        part: Any = self.held[0]
        if is_decoder(part):
            return part.call(llr, memory, iterations)
        posterior = call_part("decoder", part, llr)
        if not isinstance(posterior, Tensor) or posterior.shape != llr.shape or posterior.is_complex():
            found = (
                f"{posterior.dtype} {list(posterior.shape)}" if isinstance(posterior, Tensor) else "a tuple"
            )
            raise SettingError("decoder", f"must give real posterior LLRs {list(llr.shape)}, got {found}")
        return self.judge.decode(posterior).replace(codeword_llr=posterior)


class _ParityChecks(Decoder):
    """Takes LLRs as they are."""

    def __init__(self, usual: BPDecoder) -> None:
        super().__init__()
        self.code = usual.code
        self.graph = usual.graph
        self.least_llr = usual.least_llr

    def decode(self, llr: Tensor) -> Decoded:
        is_faint = (llr.amin(1) >= 0) & (
            llr.amax(1) < self.least_llr
        )  # any slight bias gives the all-zero word
        success = self.graph.satisfied(nn.functional.pad(llr, (0, 1), value=1.0)) & ~is_faint
        return Decoded(self.code.information_part(llr), llr, success, success.new_ones(len(llr)).long())


def _judge_of(usual: Decoder) -> Decoder:
    """What reads the information bits from posterior LLRs. A trellis is searched for them."""
    return _ParityChecks(usual) if isinstance(usual, BPDecoder) else usual


def with_part(decoder: Decoder, part: nn.Module) -> Decoder:
    """A copy of a frame's `decoder` in which `part` decodes each codeword."""
    inner: dict[str, Any] = {name: each for name, each in decoder.named_children() if _holds_decoders(each)}
    if isinstance(decoder, PartDecoder) or not inner:
        return PartDecoder(part, decoder)
    return with_children(decoder, {name: with_part(each, part) for name, each in inner.items()})


def _holds_decoders(module: nn.Module) -> bool:
    return any(isinstance(each, Decoder) for each in module.modules())
