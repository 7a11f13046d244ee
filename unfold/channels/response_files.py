"""Impulse responses in files."""

import logging
import re
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from unfold.channels.response_tables import is_counter, is_part_of_a_tap, named_responses, without_counter
from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.core.unused import warn_unused
from unfold.files import arrays
from unfold.files.tables import parse_table
from unfold.files.text import read_text

logger = logging.getLogger(__name__)
Columns = Literal["auto", "real", "interleaved", "split"]


def _pair_columns(values: NDArray, columns: Columns, path: Path) -> NDArray:
    """Complex responses from a table of real numbers."""
    width = values.shape[1]
    advice = (
        "set link.channel_format.columns to interleaved (re, im, re, ...), split (all re, all im) or real"
    )
    if columns == "auto" and width == 2:
        raise UnfoldError(f"two unnamed columns may be two taps, or real and imaginary parts; {advice}")
    if columns == "auto" and width % 2 == 0 and not arrays.holds_arrays(path):
        logger.warning("%s: read as %d real taps; to say otherwise or to confirm, %s", path, width, advice)
    if columns in ("auto", "real"):
        return values
    if width % 2:
        raise UnfoldError(f"has {width} columns, which do not pair into real and imaginary parts")
    real, imaginary = (values[:, 0::2], values[:, 1::2]) if columns == "interleaved" else np.hsplit(values, 2)
    return real + 1j * imaginary


def _read_table(path: Path, columns: Columns, rate: float | None, taps: int) -> NDArray:
    text = read_text(path, any_code_page=True)
    option_line = re.search(r"^\s*#\s*[kmg]?hz\s+[syzhg]\s+(ri|ma|db)\b", text, re.IGNORECASE | re.MULTILINE)
    if option_line or re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()):
        raise UnfoldError(
            "is a Touchstone file, which holds a frequency response; save the inverse FFT of its S21, "
            "sampled at the link's rate"
        )
    table = parse_table(text)
    if empty := next(filter(is_part_of_a_tap, table.unfilled), None):
        raise UnfoldError(f"its column {empty:.30} holds no numbers; fill or remove it")
    if table.names is None:
        paired = columns in ("interleaved", "split") and table.values.shape[1] % 2 == 0
        return table.values if paired or columns == "real" else without_counter(table.values, path)
    if columns == "auto":
        return named_responses(table.values, table.names, rate, taps, path)
    return table.values[:, [not is_counter(name) for name in table.names]]


def _without_unit_axes(values: NDArray, antennas: int, path: Path) -> NDArray:
    """They stay in an array's single response, or single tap, if its middle axis has just the link's `antennas`."""
    squeezed = np.atleast_1d(values.squeeze())
    if antennas == 1 or values.ndim != 3 or values.shape[1] == 1 or squeezed.ndim == 3:
        return squeezed
    if values.shape[1] == antennas:
        return values.astype(np.complex128)
    logger.warning(
        "%s: its shape %s is read as one antenna's responses, since its middle axis is not the link's %d antennas",
        path, list(values.shape), antennas,
    )  # fmt: skip
    return squeezed


def read_responses(
    path: Path,
    variable: str | None,
    columns: Columns,
    transpose: bool,
    rate: float | None = None,
    antennas: int = 1,
    taps: int = limits.TAPS,
) -> NDArray:
    """One response a row; a single column is one response. Call it inside `reading`."""
    if arrays.holds_arrays(path):
        values = arrays.read_array(path, variable, "choose one with link.channel_format.variable=NAME")
    else:
        values = _read_table(path, columns, rate, taps)
    if values.ndim == 3 and values.shape[2] == 2 and not np.iscomplexobj(values):
        values = values[..., 0] + 1j * values[..., 1]
    if values.ndim > 2:
        values = _without_unit_axes(values, antennas, path)
    if columns != "auto" and (np.iscomplexobj(values) or values.ndim == 1):
        warn_unused("link.channel_format.columns", f"{path} has no real columns to pair")
    if values.ndim == 3 and np.iscomplexobj(values):  # an array's antennas
        return values.T if transpose else values
    if values.ndim not in (1, 2):
        raise UnfoldError(f"holds an array of shape {list(values.shape)}; save it as [responses, taps]")
    if values.ndim == 2 and not np.iscomplexobj(values):
        values = _pair_columns(values.astype(np.float64), columns, path)
    if values.ndim == 1 or values.shape[1] == 1:
        if transpose:
            warn_unused("link.channel_format.transpose", f"{path} holds a single response")
        return values.reshape(1, -1)
    return values.T if transpose else values
