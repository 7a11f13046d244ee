"""Frame layouts and transmitters."""

from unfold.frames.blocks import BlockFormat
from unfold.frames.grid import ResourceGrid
from unfold.frames.layout import FrameLayout
from unfold.links.awgn import AWGNLink
from unfold.links.link import Link
from unfold.links.ofdm import OFDMLink
from unfold.links.packets import PacketLink
from unfold.links.single_carrier import SingleCarrierLink
from unfold.links.underwater import UnderwaterLink

__all__ = [
    "AWGNLink",
    "BlockFormat",
    "FrameLayout",
    "Link",
    "OFDMLink",
    "PacketLink",
    "ResourceGrid",
    "SingleCarrierLink",
    "UnderwaterLink",
]
