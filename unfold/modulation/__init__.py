"""Constellations, soft mapping and demapping, and pulses."""

from unfold.modulation.constellation import Constellation
from unfold.modulation.qam import QAM

__all__ = ["QAM", "Constellation"]
