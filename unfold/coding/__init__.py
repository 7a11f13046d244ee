"""Error-correcting codes and their decoders."""

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.bp import BPDecoder, BPLayer, BPState
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.decoder import Decoder
from unfold.coding.ldpc import LDPCCode

__all__ = ["BCJRDecoder", "BPDecoder", "BPLayer", "BPState", "ConvolutionalCode", "Decoder", "LDPCCode"]
