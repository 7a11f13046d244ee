"""Soft-input, soft-output equalizers: they estimate the channel and give LLRs to the decoder."""

from unfold.core.stack import LayerStack, Unrolling
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.equalizers.ofdm.gamp import GAMPEqualizer, GAMPLayer
from unfold.equalizers.ofdm.kalman import KalmanEqualizer, KalmanLayer
from unfold.equalizers.ofdm.rbp import RBPEqualizer, RBPLayer
from unfold.equalizers.single_carrier.doppler import DopplerCompensated
from unfold.equalizers.single_carrier.ep import EPEqualizer, EPLayer
from unfold.equalizers.single_carrier.pbigamp import PBiGAMPEqualizer, PBiGAMPLayer
from unfold.equalizers.single_carrier.pursuit import PursuitEqualizer, PursuitLayer

__all__ = [
    "DopplerCompensated",
    "EPEqualizer",
    "EPLayer",
    "Equalizer",
    "EqualizerState",
    "GAMPEqualizer",
    "GAMPLayer",
    "JointEqualizer",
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
