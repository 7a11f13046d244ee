"""The papers' frames: a code fitted to the room for data, random filler bits and a random interleaver."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.coding.code import Code, Uncoded
from unfold.coding.ldpc import LDPCCode
from unfold.core import limits
from unfold.core.errors import SettingError
from unfold.frames.blocks import BlockFormat
from unfold.frames.frame import DATA
from unfold.frames.grid import ResourceGrid
from unfold.modulation.constellation import Constellation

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


def filled_bits(
    block: NDArray, blocks: int, code: Code, interleave: bool, random: np.random.RandomState
) -> tuple[NDArray, NDArray]:
    """A frame's `known_bits` [blocks, symbols, bits] and `order`, from one block's pattern [bits, symbols].

    Room that the code leaves gets known random bits.
    """
    known = np.repeat(block.T[None], blocks, 0)
    sent = len(code.transmitted)
    order = random.permutation(sent) if interleave else np.arange(sent)
    free = np.flatnonzero(known == DATA)
    spare = random.permutation(free)[: len(free) - sent]
    known.flat[spare] = random.randint(2, size=len(spare), dtype=np.int64)
    return known, order


def full_band_grid(
    constellation: Constellation, known: NDArray, is_pilot: NDArray, order: NDArray, max_delay: int
) -> ResourceGrid:
    """OFDM on all bins of the DFT, in its order. Where `is_pilot`, the `known` bits [symbols, bins, bits] label one."""
    size = known.shape[1]
    is_pilot = np.broadcast_to(is_pilot, known.shape[:2])
    labels = known.clip(0) @ (1 << np.arange(constellation.bits)[::-1])
    return ResourceGrid(
        constellation.exact_points()[labels] * is_pilot,
        ~is_pilot,
        constellation,
        bins=(np.arange(size) + size // 2) % size - size // 2,
        max_delay=max_delay,
        order=order,
        subcarriers_first=False,
        known_bits=known,
        lead=0,
        blind=True,
    )


def repeated_blocks(
    constellation: Constellation,
    pilots: NDArray,
    places: NDArray,
    blocks: int,
    code: Code,
    random: np.random.RandomState,
    interleave: bool = True,
    **options: Any,
) -> BlockFormat:
    """So many `blocks` with data at the `places`, and elsewhere the same `pilots`, behind a channel of whole taps."""
    data = np.zeros((blocks, len(pilots)), bool)
    data[:, places] = True
    known = np.full((*data.shape, constellation.bits), DATA)
    known[:, places], order = filled_bits(known[0, places].T, blocks, code, interleave, random)
    frame = BlockFormat(
        pilots * ~data, data, constellation, order=order, known_bits=known, lead=0, blind=True, **options
    )
    frame.normalised = True
    return frame
