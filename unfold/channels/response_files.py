"""Impulse responses in files."""

import logging
import re
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from unfold.core.errors import UnfoldError
from unfold.files import arrays
from unfold.files.tables import parse_table
from unfold.files.text import read_text

logger = logging.getLogger(__name__)
Columns = Literal["auto", "real", "interleaved", "split"]
_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}


def _part(name: str) -> int | None:
    """0 if a column's name says that it is a real part, and 1 if an imaginary part."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((_PARTS[word] for word in words if word in _PARTS), None)


def _in_tap_order(values: NDArray, names: list[str]) -> tuple[NDArray, list[str]]:
    """Sort the columns if each one's name holds a tap's number, as in h0 or re_12."""
    found = [re.fullmatch(r"[^\d-]*(\d{1,6})\D*", name) for name in names]
    lags = [int(match[1]) for match in found if match]
    if len(lags) < len(names):
        return values, names
    order = np.argsort(lags, kind="stable")
    return values[:, order], [names[index] for index in order]


def _pair_columns(values: NDArray, names: list[str] | None, columns: Columns, path: Path) -> NDArray:
    """Complex responses from a table of real numbers."""
    width = values.shape[1]
    parts = np.array([_part(name) for name in names or []])
    if columns == "auto" and (parts == 0).any() | (parts == 1).any():
        if (parts == 0).sum() != (parts == 1).sum():
            raise UnfoldError("its header names unequal numbers of real and imaginary columns")
        pairs = values[:, parts == 0] + 1j * values[:, parts == 1]
        if pairs.shape[1] == 1 and width > 2:
            raise UnfoldError("has other columns beside one real and one imaginary; save one response a row")
        return pairs
    advice = (
        "set link.channel_format.columns to interleaved (re, im, re, ...), split (all re, all im) or real"
    )
    if columns == "auto" and width == 2:
        raise UnfoldError(f"two unnamed columns may be two taps, or real and imaginary parts; {advice}")
    if columns == "auto" and width % 2 == 0 and path.suffix.lower() not in arrays.SUFFIXES:
        logger.warning("%s: read as %d real taps; to say otherwise or to confirm, %s", path, width, advice)
    if columns in ("auto", "real"):
        return values
    if width % 2:
        raise UnfoldError(f"has {width} columns, which do not pair into real and imaginary parts")
    real, imaginary = (values[:, 0::2], values[:, 1::2]) if columns == "interleaved" else np.hsplit(values, 2)
    return real + 1j * imaginary


def read_responses(path: Path, variable: str | None, columns: Columns, transpose: bool) -> NDArray:
    """One response a row; a single column is one response. Call it inside `reading`."""
    names = None
    if path.suffix.lower() in arrays.SUFFIXES:
        values = arrays.read_array(path, variable, "choose one with link.channel_format.variable=NAME")
    else:
        table = parse_table(read_text(path, any_code_page=True))
        values, names = table.values, table.names
        if names and columns == "auto":
            values, names = _in_tap_order(values, names)
    if values.ndim == 3 and values.shape[2] == 2 and not np.iscomplexobj(values):
        values = values[..., 0] + 1j * values[..., 1]
    if values.ndim > 2:
        values = np.atleast_1d(values.squeeze())
    if values.ndim == 3 and np.iscomplexobj(values):  # an array's antennas
        return values.T if transpose else values
    if values.ndim not in (1, 2):
        raise UnfoldError(f"holds an array of shape {list(values.shape)}; save it as [responses, taps]")
    if values.ndim == 2 and not np.iscomplexobj(values):
        values = _pair_columns(values.astype(np.float64), names, columns, path)
    if values.ndim == 1 or values.shape[1] == 1:
        return values.reshape(1, -1)
    return values.T if transpose else values
