"""5G NR: the shared channel of 3GPP TS 38.211, 38.212 and 38.214."""

from unfold.standards.nr.ldpc import NRCode
from unfold.standards.nr.slot import Slot

__all__ = ["NRCode", "Slot"]
