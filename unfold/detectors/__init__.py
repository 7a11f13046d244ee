"""MIMO detectors: from whitened samples and a channel to the bits' LLRs."""

from unfold.detectors.detector import Detector, detector_named
from unfold.detectors.ep import EPDetector
from unfold.detectors.exact import ExactDetector
from unfold.detectors.kbest import KBestDetector
from unfold.detectors.lmmse import LMMSEDetector
from unfold.detectors.pic import PICDetector

__all__ = [
    "Detector",
    "EPDetector",
    "ExactDetector",
    "KBestDetector",
    "LMMSEDetector",
    "PICDetector",
    "detector_named",
]
