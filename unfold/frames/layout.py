"""Where a codeword's bits go in a frame."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.tensors import constant, pick
from unfold.modulation.qam import QAM
from unfold.modulation.sums import CERTAIN

DATA = -1


class FrameLayout(nn.Module):
    """The part of a link that its receiver knows: constellation, interleaver, pilots and training bits.

    A frame is a grid of bits [blocks, bits per symbol, symbols].

    Args:
        constellation: maps each symbol's bits.
        pattern: in the grid's shape, 0 or 1 for a known bit and −1 (`DATA`) elsewhere.
        order: the data places, taken symbol by symbol, carry the codeword's bits `order[0]`, `order[1]`, and so on.
        n: the codeword's bits. Those that `order` leaves out are punctured.
    """

    def __init__(self, constellation: QAM, pattern: NDArray, order: NDArray, n: int) -> None:
        super().__init__()
        self.constellation, self.n = constellation, n
        self.blocks, _, self.symbols = pattern.shape
        cells = np.arange(pattern.size).reshape(pattern.shape).transpose(0, 2, 1).ravel()
        cells = cells[pattern.ravel()[cells] == DATA]
        source = n + pattern.ravel().astype(np.int64)
        source[cells] = order
        place = np.full(n, pattern.size)
        place[order] = cells
        self.source, self.place = constant(source), constant(place)
        self.certain = constant([CERTAIN, -CERTAIN], torch.get_default_dtype())
        self.punctured = len(order) < n
        self.known_bits = int((pattern != DATA).sum())
        is_pilot = (pattern != DATA).all((0, 1)) & (pattern == pattern[:1]).all((0, 1))
        self.pilots = int(is_pilot.sum())
        self.pilot_mask, self.pilot_bits = constant(is_pilot), constant(pattern[0] == 1)

    @property
    def samples(self) -> int:
        """How many the receiver gets for each block."""
        return self.symbols

    def _spread(self, values: Tensor, known: Tensor) -> Tensor:
        """`known` holds what stands for a known zero, and for a known one."""
        rows = values.shape[0]
        return pick(torch.cat([values, known.to(values).expand(rows, -1)], 1), self.source).view(
            rows, self.blocks, -1, self.symbols
        )

    def modulate(self, codeword: Tensor) -> Tensor:
        """Complex symbols [frames, blocks, symbols] for the bits of `codeword` [frames, n]."""
        return self.constellation.map(self._spread(codeword, self.certain < 0))

    def to_grid(self, llr: Tensor) -> Tensor:
        """The codeword's `llr` [frames, n] as [frames, blocks, bits per symbol, symbols]. Known bits are certain."""
        return self._spread(llr, self.certain)

    def from_grid(self, llr: Tensor) -> Tensor:
        """The grid's `llr` [frames, blocks, bits per symbol, symbols] as [frames, n]. Punctured bits are zero."""
        llr = llr.reshape(-1, len(self.source))
        return pick(nn.functional.pad(llr, (0, 1)) if self.punctured else llr, self.place)

    def pilot_symbols(self) -> Tensor:
        """The symbols that are known and the same in every block, and zero elsewhere, [symbols]."""
        return self.constellation.map(self.pilot_bits) * self.pilot_mask
