"""Fitting a code to the room that a frame has for data."""

import logging

import numpy as np
from numpy.typing import NDArray

from unfold.coding.code import Code, Uncoded
from unfold.coding.ldpc import LDPCCode
from unfold.core import limits
from unfold.core.errors import SettingError
from unfold.frames.layout import DATA

logger = logging.getLogger(__name__)


def evenly_spaced(count: int, size: int) -> NDArray[np.int64]:
    """`count` of the places 0 to size − 1, as evenly spaced as whole numbers can be."""
    return np.arange(count) * size // max(count, 1)


def _check_frame(blocks: int, block_symbols: int, room: int) -> None:
    if blocks * block_symbols > limits.FRAME_SYMBOLS or blocks * room > limits.CODE_BITS:
        raise SettingError(
            "blocks",
            f"{blocks:,} blocks exceed a frame's limits of {limits.FRAME_SYMBOLS:,} symbols and "
            f"{limits.CODE_BITS:,} coded bits; use fewer, or a shorter code",
        )


def fit_code(
    code: LDPCCode | None,
    blocks: int | None,
    usual_blocks: int,
    block_symbols: int,
    room: int,
    spectral_efficiency: float,
    seed: int,
) -> tuple[Code, int]:
    """A frame's code and its number of blocks, when a block of `block_symbols` has `room` bits for data.

    Without a given code, an irregular one fills the room at the wanted spectral efficiency.
    """
    if code is not None:
        return _pack_code(code, blocks, block_symbols, room)
    blocks = blocks or usual_blocks
    _check_frame(blocks, block_symbols, room)
    n, k = blocks * room, round(spectral_efficiency * blocks * block_symbols)
    if not 0 < k <= n:
        raise SettingError(
            "spectral_efficiency",
            f"{spectral_efficiency:g} needs a code rate of {k}/{n}, which must be above 0 and at most 1; change "
            "it, use fewer pilots or training bits, or a larger qam",
        )
    return Uncoded(n) if k == n else LDPCCode.irregular(n, k, seed), blocks


def _pack_code(code: LDPCCode, blocks: int | None, block_symbols: int, room: int) -> tuple[LDPCCode, int]:
    """As many of a given code's words as fit in a frame, as one code, and the frame's number of blocks."""
    length = len(code.transmitted)
    fewest = -(-length // room)
    if blocks is None:  # the shortest frame that is 95 % full, or else the fullest of a few
        blocks = max(
            range(fewest, fewest + 4), key=lambda count: min(0.95, 1 - count * room % length / (count * room))
        )
    if blocks < fewest:
        raise SettingError(
            "blocks", f"{blocks} hold {blocks * room} bits, but the code sends {length}; use {fewest}"
        )
    _check_frame(blocks, block_symbols, room)
    words, spare = divmod(blocks * room, length)
    if words > 1 or spare:
        logger.warning(
            "a frame of %d blocks carries %d codewords and %d known filler bits", blocks, words, spare
        )
    return code.repeated(words), blocks


def bit_pattern(
    block: NDArray, blocks: int, code: Code, interleave: bool, random: np.random.RandomState
) -> tuple[NDArray, NDArray]:
    """A `FrameLayout`'s pattern and order, from one block's pattern [bits per symbol, symbols].

    Room that the code leaves gets known random bits.
    """
    pattern = np.repeat(block.T[None], blocks, 0)
    order = code.transmitted.cpu().numpy()
    order = random.permutation(order) if interleave else order
    free = np.flatnonzero(pattern == DATA)
    spare = random.permutation(free)[: len(free) - len(order)]
    pattern.flat[spare] = random.randint(2, size=len(spare), dtype=np.int64)
    return pattern.transpose(0, 2, 1), order
