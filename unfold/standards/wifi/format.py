"""The 802.11a/g frame: rates, subcarriers, interleaver, scrambler and the SIGNAL field."""

import functools
import zlib
from dataclasses import dataclass
from typing import Final, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.coding.convolutional import ConvolutionalCode
from unfold.frames.grid import ResourceGrid
from unfold.modulation.qam import QAM, Order

SAMPLE_RATE = 20e6
SERVICE_BITS, TAIL_BITS = 16, 6
GENERATORS = (0o133, 0o171)

CARRIERS = np.array([*range(-26, 0), *range(1, 27)])
PILOTS = np.flatnonzero(np.isin(CARRIERS, (-21, -7, 7, 21)))
DATA_CARRIERS = np.setdiff1d(np.arange(52), PILOTS)
LONG_TRAINING = np.array(
    [1 if sign == "+" else -1 for sign in "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"]
)


@dataclass(frozen=True)
class Rate:
    mbps: int
    order: Order
    puncturing: tuple[Literal[0, 1], ...]

    def symbols(self, length: int) -> int:
        """OFDM symbols for `length` bytes; each carries 4 µs of bits."""
        return -(-(SERVICE_BITS + 8 * length + TAIL_BITS) // (4 * self.mbps))


_HALF: Final = (1,)
_TWO_THIRDS: Final = (1, 1, 1, 0)
_THREE_QUARTERS: Final = (1, 1, 1, 0, 0, 1)
RATES = {
    "1101": Rate(6, 2, _HALF),
    "1111": Rate(9, 2, _THREE_QUARTERS),
    "0101": Rate(12, 4, _HALF),
    "0111": Rate(18, 4, _THREE_QUARTERS),
    "1001": Rate(24, 16, _HALF),
    "1011": Rate(36, 16, _THREE_QUARTERS),
    "0001": Rate(48, 64, _TWO_THIRDS),
    "0011": Rate(54, 64, _THREE_QUARTERS),
}
SIGNAL_RATE = RATES["1101"]


def scrambling(first_seven: list[int], length: int) -> NDArray[np.uint8]:
    """The sequence of x⁷ + x⁴ + 1 that begins with these bits."""
    bits = list(first_seven)
    while len(bits) < 127:
        bits.append(bits[-7] ^ bits[-4])
    return np.resize(np.array(bits, np.uint8), length)


def known_symbols(count: int) -> NDArray[np.complex128]:
    """What is known of the two training symbols and the `count` after them, [2 + count, 52]."""
    known = np.zeros((2 + count, 52), np.complex128)
    known[:2] = LONG_TRAINING
    known[2:, PILOTS] = np.outer(1 - 2.0 * scrambling([0, 0, 0, 0, 1, 1, 1], count), [1, 1, 1, -1])
    return known


def symbol_starts(count: int) -> Tensor:
    """The samples at which those symbols' useful parts begin. The training symbols share one prefix."""
    return torch.tensor([0, 64, *range(144, 144 + 80 * count, 80)])


@functools.lru_cache(maxsize=32)
def field_code(rate: Rate, symbols: int) -> ConvolutionalCode:
    """The code of a field of whole OFDM symbols, padding included."""
    return ConvolutionalCode(
        4 * rate.mbps * symbols, GENERATORS, terminated=False, puncturing=rate.puncturing
    )


def field_grid(rate: Rate, symbols: int, known: NDArray[np.complex128]) -> ResourceGrid:
    """The frame up to the end of a field, which fills the last `symbols` rows of `known`."""
    bits = rate.order.bit_length() - 1
    size, run = 48 * bits, max(bits // 2, 1)
    spread = size // 16 * (np.arange(size) % 16) + np.arange(size) // 16
    place = run * (spread // run) + (spread + size - 16 * spread // size) % run
    data = np.zeros(known.shape, bool)
    data[-symbols:, DATA_CARRIERS] = True
    order = (size * np.arange(symbols)[:, None] + place.argsort()).ravel()
    points = -QAM(rate.order).points()  # the standard sends a zero bit as a negative level
    return ResourceGrid(
        known, data, points, bins=CARRIERS, fft_size=64, max_delay=16, order=order, subcarriers_first=False
    )


def signal_symbol(bits: Tensor) -> NDArray[np.complex128]:
    """The 52 subcarriers of a SIGNAL field with these 24 bits."""
    code, grid = field_code(SIGNAL_RATE, 1), field_grid(SIGNAL_RATE, 1, known_symbols(1))
    return grid.layout(code).modulate(code.encode(bits[None]))[0, 0, 2].numpy()


def parse_signal(bits: list[int]) -> tuple[Rate, int] | None:
    """The rate and the length in bytes; None if the field is not valid."""
    rate = RATES.get("".join(map(str, bits[:4])))
    length = sum(bit << place for place, bit in enumerate(bits[5:17]))
    return (rate, length) if rate and length and not bits[4] and sum(bits[:18]) % 2 == 0 else None


def payload(bits: Tensor, length: int) -> bytes:
    """The PSDU in a DATA field's bits. The service field's first seven are zero, so they show the scrambler."""
    values = bits.cpu().numpy().astype(np.uint8)[: SERVICE_BITS + 8 * length]
    return np.packbits(
        (values ^ scrambling(values[:7].tolist(), len(values)))[SERVICE_BITS:], bitorder="little"
    ).tobytes()


def crc_holds(psdu: bytes) -> bool:
    return len(psdu) > 4 and zlib.crc32(psdu[:-4]) == int.from_bytes(psdu[-4:], "little")
