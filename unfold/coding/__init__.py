"""Error-correcting codes and their decoders."""

from unfold.coding.bp import BPDecoder, BPLayer, BPState
from unfold.coding.decoder import Decoder
from unfold.coding.ldpc import LDPCCode

__all__ = ["BPDecoder", "BPLayer", "BPState", "Decoder", "LDPCCode"]
