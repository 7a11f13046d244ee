"""Channel models, and measured channels."""

from unfold.channels.channel import Channel
from unfold.channels.measured import MeasuredChannel
from unfold.channels.saleh_valenzuela import UWBChannel
from unfold.channels.sparse import SparseChannel

__all__ = ["Channel", "MeasuredChannel", "SparseChannel", "UWBChannel"]
