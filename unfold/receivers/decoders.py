"""The decoder of each kind of code."""

from typing import Any

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.bp import BPDecoder
from unfold.coding.code import Code, Uncoded
from unfold.coding.codewords import Codewords, CodewordsDecoder
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.decoder import Decoder, NoDecoder
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import within
from unfold.core.errors import SettingError
from unfold.standards.nr.ldpc import NRCode
from unfold.standards.nr.transport import TransportCode


def decoder_for(code: Code, **bp_options: Any) -> Decoder:
    """Belief propagation with `bp_options` for a code with parity checks, and log-MAP BCJR for a trellis."""
    if isinstance(code, Codewords):
        return CodewordsDecoder(decoder_for(code.code, **bp_options), code.count)
    if isinstance(code, ConvolutionalCode):
        return BCJRDecoder(code)
    if isinstance(code, Uncoded):
        return NoDecoder(code.n)
    with within("decoder"):
        if isinstance(code, LDPCCode):
            return BPDecoder(code, **bp_options)
        if isinstance(code, NRCode | TransportCode):
            return code.decoder(**bp_options)
    raise SettingError(
        "code", f"expected an LDPCCode, an NRCode or a ConvolutionalCode, got {type(code).__name__}"
    )
