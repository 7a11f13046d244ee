"""The format of a user's own single-carrier blocks."""

import math
from typing import Any

import numpy as np

from unfold.core import limits
from unfold.core.arrays import as_numbers
from unfold.core.checks import NonNegative, checked
from unfold.core.errors import SettingError
from unfold.frames.grid import ResourceGrid

LEAD = 16  # taps before a path of no delay, and after the latest, for the pulse's tails


class BlockFormat:
    """The format of a frame of single-carrier blocks, on each of which the channel acts as a circular convolution.

    A cyclic prefix that you have removed makes it so, and so does a unique word or a silent guard at each block's end.

    Args:
        pilots: complex [blocks, length] or [length], zero where there is none, on the same scale as `points`.
        data: bool, of the same shape. Data fill one block, then the next. What is neither is silent.
        points: complex [2**m]. `points[i]` carries the bits of i, most significant first.
        max_delay: the latest path, in symbols.
        order: the interleaver. Sent bit j is bit `order[j]` of the frame's one codeword.

    Examples:
        >>> import numpy as np
        >>> pilots = np.r_[np.zeros(24), np.ones(8)]
        >>> BlockFormat(pilots, pilots == 0, [1, -1], max_delay=4).coded_bits
        24
    """

    @checked
    def __init__(
        self, pilots: Any, data: Any, points: Any, *, max_delay: NonNegative, order: Any = None
    ) -> None:
        pilots, data = np.atleast_2d(as_numbers("pilots", pilots)), np.atleast_2d(as_numbers("data", data))
        if pilots.ndim != 2:
            raise SettingError("pilots", f"expected [blocks, length], got {list(pilots.shape)}")
        self.blocks, self.length = pilots.shape
        if max_delay >= (most := min(self.length, limits.TAPS - 2 * LEAD)):
            raise SettingError("max_delay", f"must be less than {most} symbols, got {max_delay:g}")
        given = ResourceGrid(pilots, data, points, order=order, subcarriers_first=False)
        self.amplitude = math.sqrt(
            np.mean(abs(given.pilots) ** 2 + given.data * np.mean(abs(given.points) ** 2))
        )
        self.grid = ResourceGrid(
            pilots / self.amplitude, data, given.points / self.amplitude, order=order, subcarriers_first=False
        )
        self.max_delay = max_delay
        self.lead = min(LEAD, self.length // 8, (self.length - math.ceil(max_delay)) // 2)
        self.taps, self.coded_bits = (
            min(self.length, math.ceil(max_delay) + 1 + 2 * self.lead),
            given.coded_bits,
        )
