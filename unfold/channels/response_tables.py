"""What the columns of a table of impulse responses mean."""

import logging
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from unfold.core import limits
from unfold.core.errors import UnfoldError

logger = logging.getLogger(__name__)
_ROLES = {
    "real": "re real i",
    "imaginary": "im imag imaginary q",
    "magnitude": "mag magnitude amp amplitude abs power",
    "phase": "phase angle arg",
    "delay": "delay tau lag",
    "frequency": "freq frequency hz khz mhz ghz",
    "counter": "time timestamp t date datetime counter count frame packet snapshot sample seq sequence index idx id",
}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}


def _words(name: str) -> list[str]:
    return re.findall(r"[a-zμ]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z])(?=[IQ]$)", " ", name).lower())


def _role(name: str) -> str | None:
    """A name with a tap's number in it is no axis and no counter."""
    words, numbered = set(_words(name)), bool(re.search(r"\d", name))
    if words == {"tap"} and not numbered:
        return "delay"
    roles = list(_ROLES)[: 4 if numbered else None]
    return next((role for role in roles if words & set(_ROLES[role].split())), None)


def is_counter(name: str) -> bool:
    return _role(name) == "counter"


def is_part_of_a_tap(name: str) -> bool:
    return _role(name) in list(_ROLES)[:4] or _tap_number(name) is not None


def _tap_number(name: str) -> int | None:
    found = re.fullmatch(r"[^\d-]*(\d{1,6})\D*", name)
    return int(found[1]) if found else None


def _polar(sizes: NDArray, angles: NDArray, size_name: str, angle_name: str, path: Path) -> NDArray:
    units = set(_words(angle_name))
    degrees = bool(units & {"deg", "degree", "degrees"}) or "°" in angle_name
    if not degrees and not units & {"rad", "radian", "radians"}:
        degrees = abs(angles).max() > 6.3
        unit = "degrees" if degrees else "radians"
        logger.warning("%s: phases are taken in %s; name the column phase_rad or phase_deg", path, unit)
    return _amplitudes(sizes, size_name) * np.exp(1j * (np.radians(angles) if degrees else angles))


def _amplitudes(sizes: NDArray, name: str) -> NDArray:
    words = set(_words(name))
    return 10 ** (sizes / 20) if words & {"db", "dbm"} else np.sqrt(sizes) if "power" in words else sizes


def _complex_columns(values: NDArray, names: list[str], path: Path) -> NDArray | None:
    """None unless the names say how the columns make complex numbers."""
    roles = np.array([_role(name) for name in names], object)
    for first, second in (("real", "imaginary"), ("magnitude", "phase")):
        one, other = np.flatnonzero(roles == first), np.flatnonzero(roles == second)
        if first == "magnitude" and len(one) == len(names):
            return _amplitudes(values, names[0])
        if len(one) != len(other):
            raise UnfoldError(f"its header names unequal numbers of {first} and {second} columns")
        if len(one) == 1 and (unknown := [name for name in names if _role(name) is None]):
            raise UnfoldError(
                f"has other columns ({unknown[0]:.30}) beside one {first} and one {second}; remove them"
            )
        if len(one) and first == "real":
            return values[:, one] + 1j * values[:, other]
        if len(one):
            return _polar(values[:, one], values[:, other], names[one[0]], names[other[0]], path)
    return None


def _are_whole(taps: NDArray) -> bool:
    """Whether each lies on a tap, and no two that differ on the same."""
    nearest = np.round(taps)
    return bool(abs(taps - nearest).max() < 0.05 and len(np.unique(nearest)) == len(np.unique(taps)))


def _along_delays(
    delays: NDArray, values: NDArray, name: str, rate: float | None, span: int, path: Path
) -> NDArray:
    """Each column is a response, and so is each run of rising delays. Delays that are left out are zero taps.

    Delays in seconds keep their places if they lie on the link's samples, and within its `span` of taps.
    """
    steps = np.diff(delays)
    if not np.isfinite(delays).all() or not (steps > 0).any():
        raise UnfoldError(f"its column {name} must hold rising delays")
    unit = next((_SECONDS[word] for word in _words(name) if word in _SECONDS), None)
    offsets = delays - delays.min()
    step = 1.0 if unit is None and _words(name)[0] in ("tap", "lag") else steps[steps > 0].min()
    if unit and rate and _are_whole(offsets * unit * rate) and offsets.max() * unit * rate < span - 0.5:
        step = 1 / (unit * rate)
    elif unit is None and step > 1 and _are_whole(delays):
        logger.warning(
            "%s: steps of %g in its column %s are taken as one tap; if it counts taps, name it tap",
            path,
            step,
            name,
        )
    limits.check_size(int(offsets.max() / step), limits.TAPS, "taps")
    step = offsets.max() / max(1, round(offsets.max() / step))
    if abs(offsets / step - np.round(offsets / step)).max() > 0.05:
        raise UnfoldError(f"its column {name} is not evenly spaced; sample the response at the link's rate")
    if unit and rate and abs(step * unit * rate - 1) > 0.01:
        logger.warning(
            "%s: its taps are %.3g s apart and the link's %.3g s; each is taken as one tap",
            path,
            step * unit,
            1 / rate,
        )
    lags, runs = np.round(offsets / step).astype(int), np.concatenate([[0], np.cumsum(steps <= 0)])
    limits.check_size((runs[-1] + 1) * values.shape[1] * (lags.max() + 1), limits.ARRAY_VALUES, "values")
    responses = np.zeros((runs[-1] + 1, values.shape[1], lags.max() + 1), complex)
    responses[runs, :, lags] = values
    return responses.reshape(-1, lags.max() + 1)


def named_responses(values: NDArray, names: list[str], rate: float | None, span: int, path: Path) -> NDArray:
    """Complex [responses, taps] if the header tells all. Otherwise the real columns that are taps, in their order."""
    roles, is_complex = [_role(name) for name in names], np.iscomplexobj(values)
    if "frequency" in roles:
        raise UnfoldError("holds a frequency response; take its inverse FFT, and save the taps")
    kept = [index for index, role in enumerate(roles) if role not in ("delay", "counter")]
    numbered = [index for index in kept if _tap_number(names[index]) is not None]
    if len(kept) > len(numbered) > len(kept) / 2:
        others = ", ".join(names[index] for index in kept if index not in numbered)
        logger.warning("%s: columns without a tap's number are left out: %.80s", path, others)
        kept = numbered
    if not kept:
        raise UnfoldError("has no column of taps")
    if kept == numbered:
        kept.sort(key=lambda index: _tap_number(names[index]) or 0)
    paired = None if is_complex else _complex_columns(values[:, kept], [names[index] for index in kept], path)
    taps = values[:, kept] if paired is None else paired
    axis = "delay" if "delay" in roles else "counter" if taps.shape[1] == 1 else None
    if axis in roles and axis is not None and len(values) > 1:
        column = len(roles) - 1 - roles[::-1].index(axis)
        return _along_delays(values[:, column].real, taps, names[column], rate, span, path)
    return taps if paired is None else taps.astype(complex)


def without_counter(values: NDArray, path: Path) -> NDArray:
    """A table without names, less a first column that only a counter or a clock would give."""
    steps = np.diff(values[:, 0].real)
    rising = len(steps) > 0 and (steps > 0).all() and not values[:, 0].imag.any()
    even = len(steps) > 1 and np.ptp(steps) <= 1e-3 * steps[0]
    odd_one_out = len(steps) > 0 and values[:, 1:].imag.any(0).all()
    if values.shape[1] < 2 or not (rising and (even or odd_one_out or len(steps) > 8)):
        return values
    logger.warning(
        "%s: the first column rises like a counter or a clock, and is left out; a header such as h0,h1,… keeps it",
        path,
    )
    return values[:, 1:]
