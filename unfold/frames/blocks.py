"""The format of a frame of single-carrier blocks."""

import math
from typing import Any

import numpy as np

from unfold.coding.code import Code
from unfold.coding.codewords import Codewords
from unfold.core import limits
from unfold.core.arrays import as_numbers
from unfold.core.checks import Natural, NonNegative, checked
from unfold.core.errors import SettingError
from unfold.frames.frame import Codes, Frame
from unfold.frames.layout import FrameLayout

LEAD = 16  # taps before a path of no delay, and after the latest, for the pulse's tails


class BlockFormat(Frame):
    """The format of a frame of single-carrier blocks, on each of which the channel acts as a circular convolution.

    A cyclic prefix that you have removed makes it so, and so does a unique word or a silent guard at each block's end.

    Args:
        pilots: complex [blocks, length] or [length], zero where there is none, on the same scale as `points`.
        data: bool, of the same shape. Data fill one block, then the next. What is neither is silent.
        points: complex [2**m]. `points[i]` carries the bits of i, most significant first.
        max_delay: the latest path, in symbols.
        order: the interleaver. Sent bit j is bit `order[j]` of the frame's codewords, one after another. A shorter
            one, such as a codeword's, is repeated.
        known_bits: training or filler bits within data symbols, [blocks, length, m]: 0 or 1, and −1 elsewhere.
        lead: the taps to estimate before the delay zero, and after `max_delay`. None is up to 16, for a pulse's tails.
        blind: whether the frame may have no pilots.
        precoder: real [samples, length]. If given, it times a block is what is sent.

    Examples:
        >>> import numpy as np
        >>> pilots = np.r_[np.zeros(24), np.ones(8)]
        >>> BlockFormat(pilots, pilots == 0, [1, -1], max_delay=4).coded_bits
        24
    """

    normalised = False  # whether receivers take it on its own scale, as they do the papers' frames

    @checked
    def __init__(
        self,
        pilots: Any,
        data: Any,
        points: Any,
        *,
        max_delay: NonNegative,
        order: Any = None,
        known_bits: Any = None,
        lead: Natural | None = None,
        blind: bool = False,
        precoder: Any = None,
    ) -> None:
        pilots = np.atleast_2d(as_numbers("pilots", pilots))
        data = np.atleast_2d(as_numbers("data", data))
        if pilots.ndim != 2 or pilots.size == 0:
            raise SettingError("pilots", f"expected [blocks, length], got {list(pilots.shape)}")
        if data.shape != pilots.shape:
            raise SettingError(
                "data", f"has the shape {list(data.shape)}, but pilots has {list(pilots.shape)}"
            )
        self.blocks, self.length = pilots.shape
        self.precoder = None if precoder is None else self._checked_precoder(precoder)
        samples = self.length if self.precoder is None else len(self.precoder)
        if max_delay >= (most := min(samples, limits.TAPS - 2 * (LEAD if lead is None else lead))):
            raise SettingError("max_delay", f"must be less than {most} symbols, got {max_delay:g}")
        super().__init__(pilots, data, points, order, known_bits, blind)
        self._set_delays(max_delay, lead, min(LEAD, samples // 8), samples)

    def _checked_precoder(self, values: Any) -> Any:
        precoder = as_numbers("precoder", values)
        if precoder.ndim != 2 or precoder.shape[1] != self.length or np.iscomplexobj(precoder):
            raise SettingError(
                "precoder",
                f"expected real [samples, {self.length}], got {precoder.dtype} {list(precoder.shape)}",
            )
        return precoder.astype(float)

    def __repr__(self) -> str:
        return (
            f"BlockFormat({self.blocks} block{'s' * (self.blocks > 1)} of {self.length} symbols, "
            f"{len(self.points)} points, {self.coded_bits} bits)"
        )

    @property
    def amplitude(self) -> float:
        """By how much its symbols exceed the scale that receivers work on: their root mean square."""
        return 1.0 if self.normalised else math.sqrt(self.energies.mean())

    def whole_code(self, code: Codes) -> Code:
        """The frame's code, from the `code` of each codeword; None is uncoded. A single codeword's is `code` itself."""
        whole = super().whole_code(code)
        return whole.code if isinstance(whole, Codewords) and whole.count == 1 else whole

    def layout(self, code: Codes) -> FrameLayout:
        """With the blocks as rows, filled with codewords of `code`; None is uncoded."""
        return FrameLayout.of(self, self.whole_code(code), "blocks")
