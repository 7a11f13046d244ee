"""Channel models, and measured channels."""

from unfold.channels.channel import Channel
from unfold.channels.doppler import DopplerChannel
from unfold.channels.measured import MeasuredChannel
from unfold.channels.saleh_valenzuela import UWBChannel
from unfold.channels.sparse import SparseChannel
from unfold.channels.underwater import UnderwaterChannel

__all__ = ["Channel", "DopplerChannel", "MeasuredChannel", "SparseChannel", "UWBChannel", "UnderwaterChannel"]
