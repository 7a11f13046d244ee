"""Approximate message passing for any linear operator: GAMP and VAMP as layers that can be trained."""

from unfold.amp.dft import PartialDFT
from unfold.amp.functions import FunctionOperator
from unfold.amp.gamp import GAMP, GAMPLayer, GAMPState
from unfold.amp.learned import LearnedPrior
from unfold.amp.matrix import MatrixOperator
from unfold.amp.outputs import GaussianOutput
from unfold.amp.priors import BernoulliGaussian
from unfold.amp.quantized import QuantizedOutput
from unfold.amp.records import Solution
from unfold.amp.vamp import VAMP, VAMPLayer, VAMPState

__all__ = [
    "GAMP",
    "VAMP",
    "BernoulliGaussian",
    "FunctionOperator",
    "GAMPLayer",
    "GAMPState",
    "GaussianOutput",
    "LearnedPrior",
    "MatrixOperator",
    "PartialDFT",
    "QuantizedOutput",
    "Solution",
    "VAMPLayer",
    "VAMPState",
]
