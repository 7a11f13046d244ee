"""The format of any OFDM frame: where its pilots and data lie."""

import logging
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.coding.code import Code
from unfold.core import limits
from unfold.core.arrays import as_indices, as_numbers
from unfold.core.checks import BlockLength, NonNegative, checked
from unfold.core.errors import SettingError
from unfold.core.tensors import constant
from unfold.frames.layout import DATA, FrameLayout
from unfold.kernels.dispatch import fused
from unfold.modulation.constellation import Constellation

logger = logging.getLogger(__name__)


def _has_subcarriers_first(shape: tuple[int, ...], bins: Any) -> bool:
    """Whether pilots of this shape can only be [subcarriers, symbols, streams]. Warns if they merely look so."""
    if len(shape) not in (2, 3):
        return False
    count = None if bins is None else as_numbers("bins", bins).size
    if len(shape) == 3 and shape[0] > limits.STREAMS:
        return shape[2] <= limits.STREAMS
    rows, columns = shape[-2:]
    if count == shape[0] != columns:
        return True
    if count is not None and not count == rows == columns:
        return False
    in_slots_and_prbs = rows % 14 == 0 and columns % 12 == 0
    in_prbs_and_slots = rows % 12 == 0 and columns % 14 == 0
    if rows >= max(columns, 2) or (in_prbs_and_slots and not in_slots_and_prbs):
        logger.warning(
            "the grid is read as %d symbols of %d subcarriers; if it is transposed, as MATLAB's are, give "
            "subcarriers_first=True (in a file, a variable of that name), and else False",
            rows,
            columns,
        )
    return False


def _planes(name: str, values: Any, subcarriers_first: bool) -> NDArray:
    array = as_numbers(name, values)
    if array.ndim not in (2, 3) or array.size == 0:
        raise SettingError(
            name,
            f"expected [streams, symbols, subcarriers] or [symbols, subcarriers], got {list(array.shape)}",
        )
    array = np.ascontiguousarray(array.T if subcarriers_first else array)
    return array if array.ndim == 3 else array[None]


def _pattern(pilots: Any, data: Any, subcarriers_first: bool) -> tuple[NDArray, NDArray]:
    pilots = _planes("pilots", pilots, subcarriers_first).astype(np.complex128)
    data = _planes("data", data, subcarriers_first)
    if data.shape[1:] != pilots.shape[1:] or len(data) not in (1, len(pilots)):
        raise SettingError("data", f"has the shape {list(data.shape)}, but pilots has {list(pilots.shape)}")
    if (others := int((~np.isin(data, (0, 1))).sum())) > 0:
        raise SettingError(
            "data", f"must be true or false, but {others} of its {data.size} values are neither"
        )
    if len(pilots) > limits.STREAMS:
        raise SettingError(
            "pilots", f"has {len(pilots)} streams in its first axis, but the limit is {limits.STREAMS}"
        )
    if pilots.size > limits.FRAME_SYMBOLS:
        raise SettingError(
            "pilots", f"has {pilots.size:,} elements, but the limit is {limits.FRAME_SYMBOLS:,}"
        )
    data = np.broadcast_to(data != 0, pilots.shape).copy()
    if (both := data & (pilots != 0)).any():
        raise SettingError(
            "data",
            f"{both.sum()} of its {data.sum()} elements are pilots too, the first at {np.argwhere(both)[0].tolist()}",
        )
    for name, marks in (("pilots", pilots != 0), ("data", data)):
        if not (present := marks.any((1, 2))).all():
            raise SettingError(
                name, f"stream {present.argmin()} has 0 in its {marks[0].size} elements, but needs at least 1"
            )
    return pilots, data


def _bins(bins: Any, count: int, fft_size: int | None) -> tuple[NDArray, int]:
    if fft_size is not None and fft_size < count:
        raise SettingError("fft_size", f"is {fft_size}, but the grid has {count} subcarriers")
    places = np.arange(count) - count // 2 if bins is None else as_indices("bins", bins)
    if len(places) != count:
        raise SettingError("bins", f"has {len(places)} entries, but the grid has {count} subcarriers")
    span = int(np.ptp(places)) + 1
    if span > (fft_size or limits.BLOCK_SYMBOLS):
        raise SettingError("bins", f"span {span} bins, but the FFT has {fft_size or 'at most 65536'}")
    return places, fft_size or span


class ResourceGrid:
    """The format of an OFDM frame. It is all that a receiver needs to know, beside the code.

    Args:
        pilots: complex [streams, symbols, subcarriers], zero where there is none. `streams` may be left out.
            Pilots of different streams may share elements. They are on the same scale as `points`.
        data: bool, of the same shape. Data fill the subcarriers of one symbol, then the next. An element that
            is neither pilot nor data is a null.
        points: complex [2**m]. `points[i]` carries the bits of i, most significant first.
        bins: each column's signed FFT bin. By default the columns are adjacent, in rising frequency.
        fft_size: the number of bins, used or not. By default those that `bins` span.
        max_delay: the latest path, in samples after the start of the FFT window's own path of no delay. The
            cyclic prefix will do. By default an eighth of `fft_size`.
        order: the interleaver. A stream's sent bit j is bit `order[j]` of its codeword.
        subcarriers_first: true if `pilots` and `data` are [subcarriers, symbols, streams], as in MATLAB; `streams`
            may again be left out. None decides by `bins` and the limit on streams, and warns where it is in doubt.
            The attributes, and the samples that a receiver takes, always have the subcarriers last.

    Examples:
        >>> import numpy as np
        >>> pilots = np.zeros((2, 12))
        >>> pilots[0, ::2] = 1
        >>> ResourceGrid(pilots, pilots == 0, [1, -1], fft_size=16, max_delay=2)
        ResourceGrid(1 stream, 2 symbols, 12 subcarriers, 2 points, 18 bits a stream)
    """

    @checked
    def __init__(
        self,
        pilots: Any,
        data: Any,
        points: Any,
        *,
        bins: Any = None,
        fft_size: BlockLength | None = None,
        max_delay: NonNegative | None = None,
        order: Any = None,
        subcarriers_first: bool | None = None,
    ) -> None:
        if subcarriers_first is None:
            subcarriers_first = _has_subcarriers_first(as_numbers("pilots", pilots).shape, bins)
        self.pilots, self.data = _pattern(pilots, data, subcarriers_first)
        self.streams, self.symbols, self.subcarriers = self.pilots.shape
        self.points = as_numbers("points", points).astype(np.complex128).ravel()
        self.bits_per_symbol = Constellation(points).bits
        self.bins, self.fft_size = _bins(bins, self.subcarriers, fft_size)
        self.max_delay = self.fft_size / 8 if max_delay is None else max_delay
        if self.max_delay >= self.fft_size:
            raise SettingError(
                "max_delay", f"is {self.max_delay:g} samples, but the FFT has only {self.fft_size}"
            )
        if 0 < self.max_delay < 0.01:
            logger.warning("max_delay is %g, but is counted in samples, not in seconds", self.max_delay)
        counts = self.data.sum((1, 2))
        if counts.min() != counts.max():
            raise SettingError(
                "data",
                f"one stream has {counts.min()} elements and another {counts.max()}; they must be equal",
            )
        self.coded_bits = int(counts[0]) * self.bits_per_symbol
        self.order = None if order is None else as_indices("order", order)

    def __repr__(self) -> str:
        return (
            f"ResourceGrid({self.streams} stream{'s' * (self.streams > 1)}, {self.symbols} symbols, "
            f"{self.subcarriers} subcarriers, {len(self.points)} points, {self.coded_bits} bits a stream)"
        )

    @property
    def used(self) -> NDArray[np.bool_]:
        """Where each stream sends anything, [streams, symbols, subcarriers]."""
        return self.data | (self.pilots != 0)

    def sent_bits(self, code: Code) -> NDArray[np.int64]:
        """Which bit of a codeword of `code` each of a stream's data bits carries, [coded_bits].

        `order` may count the columns of a punctured code, or only the bits that are sent.
        """
        sent = code.transmitted.cpu().numpy()
        if len(sent) != self.coded_bits:
            room = f"{self.coded_bits // self.bits_per_symbol} data elements of {self.bits_per_symbol} bits"
            raise SettingError(
                "code", f"sends {len(sent)} bits, but a stream's {room} hold {self.coded_bits}"
            )
        if self.order is None:
            return sent
        if len(self.order) != len(sent):
            raise SettingError(
                "order", f"has {len(self.order)} entries, but a stream's data hold {len(sent)} bits"
            )
        ordered = np.sort(self.order)
        if np.array_equal(ordered, sent):
            return self.order
        if ordered[0] != 0 or ordered[-1] != len(sent) - 1:
            raise SettingError(
                "order", f"runs from {ordered[0]} to {ordered[-1]}, but must run from 0 to {len(sent) - 1}"
            )
        return sent[self.order]

    def layout(self, code: Code) -> "GridLayout":
        """With one codeword of `code` on each stream."""
        order = self.sent_bits(code) + code.n * np.arange(self.streams)[:, None]
        return GridLayout(self, order.ravel(), self.streams * code.n)


@fused(planes=1)
def _with_pilots(mean: Tensor, variance: Tensor, data: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(data, mean, pilots), variance * data


class GridLayout(FrameLayout):
    """A grid with its bits in place. A block is a stream, and its symbols are all elements of the grid.

    The streams' data places, one stream after another, carry the bits `order` of a frame's `n` coded bits.
    """

    constellation: Constellation  # type: ignore[assignment]

    def __init__(self, grid: ResourceGrid, order: NDArray, n: int) -> None:
        constellation, data = Constellation(grid.points), grid.data.reshape(grid.streams, 1, -1)
        super().__init__(constellation, np.where(data, DATA, 0).repeat(constellation.bits, 1), order, n)  # type: ignore[arg-type]
        self.grid, self.shape, self.pilots = grid, grid.pilots.shape, int((grid.pilots != 0).sum())
        self.known_pairs, self.data = constant(grid.pilots), constant(grid.data)
        self.used = constant(grid.used.any(0), torch.get_default_dtype())
        self.reach = constant(
            grid.used.any(2, keepdims=True) & grid.used.any(1, keepdims=True), self.used.dtype
        )

    def pilot_symbols(self) -> Tensor:
        """[streams, symbols, subcarriers], zero where there is none."""
        return torch.view_as_complex(self.known_pairs)

    def modulate(self, codeword: Tensor) -> Tensor:
        """Grids [frames, streams, symbols, subcarriers] for a frame's coded bits [frames, n]."""
        return torch.where(self.data, super().modulate(codeword).view(-1, *self.shape), self.pilot_symbols())

    def soft_symbols(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of every element, in that shape, under the LLRs that `to_grid` gives."""
        mean, variance = (each.view(-1, *self.shape) for each in self.constellation.moments(llr))
        return _with_pilots(mean, variance, self.data, self.pilot_symbols())
