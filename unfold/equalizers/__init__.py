"""Soft-input, soft-output equalizers: they estimate the channel and give LLRs to the decoder."""

from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.gamp import GAMPEqualizer, GAMPLayer
from unfold.equalizers.stack import LayerStack, Unrolling

__all__ = ["Equalizer", "EqualizerState", "GAMPEqualizer", "GAMPLayer", "LayerStack", "Unrolling"]
