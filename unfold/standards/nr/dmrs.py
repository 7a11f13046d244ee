"""Demodulation reference signals (TS 38.211, 6.4.1.1), and the precoding codebook (6.3.1.5)."""

import itertools

import numpy as np
from numpy.typing import NDArray

from unfold.core.errors import SettingError
from unfold.standards.nr.sequences import gold_sequence

# By mapping type and DMRS length: from each duration on, the later symbols for 1, 2 and 3 additional positions.
_POSITIONS: dict[tuple[str, int], dict[int, tuple[tuple[int, ...], ...]]] = {
    ("A", 1): {
        4: ((), (), ()),
        8: ((7,), (7,), (7,)),
        10: ((9,), (6, 9), (6, 9)),
        12: ((9,), (6, 9), (5, 8, 11)),
        13: ((11,), (7, 11), (5, 8, 11)),
    },
    ("B", 1): {
        1: ((), (), ()),
        5: ((4,), (4,), (4,)),
        8: ((6,), (3, 6), (3, 6)),
        10: ((8,), (4, 8), (3, 6, 9)),
        12: ((10,), (5, 10), (3, 6, 9)),
    },
    ("A", 2): {4: ((),), 10: ((8,),), 13: ((10,),)},
    ("B", 2): {5: ((),), 8: ((5,),), 10: ((7,),), 12: ((9,),)},
}
# By layers and antenna ports, the matrices in the order of their TPMI. A slash parts the columns; k is −j.
_CODEBOOK = {
    (1, 2): "+0 0+ ++ +- +j +k",
    (
        1,
        4,
    ): "+000 0+00 00+0 000+ +0+0 +0-0 +0j0 +0k0 0+0+ 0+0- 0+0j 0+0k ++++ ++jj ++-- ++kk +j+j +jj- +j-k +jk+ "
    "+-+- +-jk +--+ +-kj +k+k +kj+ +k-j +kk-",
    (2, 2): "+0/0+ ++/+- +j/+k",
    (
        2,
        4,
    ): "+000/0+00 +000/00+0 +000/000+ 0+00/00+0 0+00/000+ 00+0/000+ +0+0/0+0k +0+0/0+0j +0k0/0+0+ +0k0/0+0- "
    "+0-0/0+0k +0-0/0+0j +0j0/0+0+ +0j0/0+0- ++++/++-- ++jj/++kk +j+j/+j-k +jj-/+jk+ +-+-/+--+ +-jk/+-kj "
    "+k+k/+k-j +kj+/+kk-",
    (
        3,
        4,
    ): "+000/0+00/00+0 +0+0/0+00/000+ +0-0/0+00/000+ ++++/+-+-/++-- ++jj/+-jk/++kk +-+-/++++/+--+ +-jk/++jj/+-kj",
    (
        4,
        4,
    ): "+000/0+00/00+0/000+ +0+0/+0-0/0+0+/0+0- +0j0/+0k0/0+0j/0+0k ++++/+-+-/++--/+--+ ++jj/+-jk/++kk/+-kj",
}
_ENTRIES = {"0": 0, "+": 1, "-": -1, "j": 1j, "k": -1j}


def positions(
    mapping: str, length: int, additional: int, first: int, start: int, end: int
) -> list[int] | None:
    """Each DMRS's first symbol in the allocation [start, end); None where the standard has none.

    `first` is the position of mapping A's first. Mapping A starts at symbol 0 on the uplink, and at up to `first`
    on the downlink.
    """
    origin, first = (0, first) if mapping == "A" else (start, 0)
    rows = [row for least, row in _POSITIONS[mapping, length].items() if end - origin >= least]
    if not rows or additional > len(rows[-1]) or not start <= origin + first <= end - length:
        return None
    if first == 3 and additional == 3:
        return None
    return [origin + each for each in (first, *((), *rows[-1])[additional])]


def check_positions(symbols: list[int], length: int, start: int, end: int) -> None:
    found = (
        positions(mapping, length, more, first, start, end)
        for mapping, first, more in itertools.product("AB", (2, 3), range(4))
    )
    allowed = sorted({tuple(each) for each in found if each})
    if tuple(symbols) not in allowed:
        choices = ", ".join(str(list(each)).replace(" ", "") for each in allowed) or "none"
        raise SettingError(
            "dmrs_symbols",
            f"with dmrs_length={length} on the symbols [{start},{end}] the standard allows {choices}; got {symbols}",
        )


def cdm_group(port: int, kind: int) -> int:
    return port // 2 % (kind + 1)


def group_of_subcarriers(kind: int, subcarriers: NDArray) -> NDArray:
    return subcarriers % 2 if kind == 1 else subcarriers % 6 // 2


def reference_signal(
    port: int, kind: int, subcarriers: NDArray, slot: int, symbol: int, second: bool, identity: int, scid: int
) -> NDArray:
    """One symbol of a port at unit amplitude, on `subcarriers` that count from the reference point.

    `second` says that it is the later one of a double DMRS.
    """
    start = ((14 * slot + symbol + 1) * (2 * identity + 1) << 17) + 2 * identity + scid
    index = subcarriers // 2 if kind == 1 else subcarriers // 6 * 2 + subcarriers % 2
    levels = 1 - 2.0 * gold_sequence(start % (1 << 31), 2 * int(index.max()) + 2)
    cover = (1 - 2 * (index % 2 * (port % 2))) * (-1 if second and port >= 2 * (kind + 1) else 1)
    own = group_of_subcarriers(kind, subcarriers) == cdm_group(port, kind)
    return (levels[2 * index] + 1j * levels[2 * index + 1]) / np.sqrt(2) * cover * own


def precoder(layers: int, ports: int, tpmi: int) -> NDArray[np.complex128]:
    """W, [antenna ports, layers]."""
    if (layers, ports) not in _CODEBOOK:
        raise SettingError(
            "antenna_ports", f"a tpmi needs 2 or 4, and no fewer than the {layers} layers; got {ports}"
        )
    matrices = _CODEBOOK[layers, ports].split()
    if tpmi >= len(matrices):
        raise SettingError(
            "tpmi", f"goes up to {len(matrices) - 1} for {layers} layers on {ports} ports, got {tpmi}"
        )
    matrix = np.array(
        [[_ENTRIES[entry] for entry in column] for column in matrices[tpmi].split("/")], complex
    ).T
    return matrix / max(int(np.count_nonzero(matrix)), ports) ** 0.5
