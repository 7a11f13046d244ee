"""Soft-input, soft-output equalizers: they estimate the channel and give LLRs to the decoder."""

from unfold.equalizers.ep import EPEqualizer, EPLayer
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.gamp import GAMPEqualizer, GAMPLayer
from unfold.equalizers.pbigamp import PBiGAMPEqualizer, PBiGAMPLayer
from unfold.equalizers.rbp import RBPEqualizer, RBPLayer
from unfold.equalizers.stack import LayerStack, Unrolling

__all__ = [
    "EPEqualizer",
    "EPLayer",
    "Equalizer",
    "EqualizerState",
    "GAMPEqualizer",
    "GAMPLayer",
    "LayerStack",
    "PBiGAMPEqualizer",
    "PBiGAMPLayer",
    "RBPEqualizer",
    "RBPLayer",
    "Unrolling",
]
