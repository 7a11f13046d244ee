"""Soft-input, soft-output equalizers: they estimate the channel and give LLRs to the decoder."""

from unfold.equalizers.doppler import DopplerCompensated
from unfold.equalizers.ep import EPEqualizer, EPLayer
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.gamp import GAMPEqualizer, GAMPLayer
from unfold.equalizers.kalman import KalmanEqualizer, KalmanLayer
from unfold.equalizers.pbigamp import PBiGAMPEqualizer, PBiGAMPLayer
from unfold.equalizers.pursuit import PursuitEqualizer, PursuitLayer
from unfold.equalizers.rbp import RBPEqualizer, RBPLayer
from unfold.equalizers.stack import LayerStack, Unrolling

__all__ = [
    "DopplerCompensated",
    "EPEqualizer",
    "EPLayer",
    "Equalizer",
    "EqualizerState",
    "GAMPEqualizer",
    "GAMPLayer",
    "KalmanEqualizer",
    "KalmanLayer",
    "LayerStack",
    "PBiGAMPEqualizer",
    "PBiGAMPLayer",
    "PursuitEqualizer",
    "PursuitLayer",
    "RBPEqualizer",
    "RBPLayer",
    "Unrolling",
]
