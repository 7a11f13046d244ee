"""Measured channels that move, in the files of the uwa-channels library and of the Watermark benchmark."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.files import arrays
from unfold.modulation.pulses import PULSE_REACH, pulse_responses

logger = logging.getLogger(__name__)
_SOUND_SPEED = 1500.0  # as Watermark takes it
_UWA_NUMBERS = ("fs_delay", "fs_time", "fc")
_WATERMARK_NUMBERS = {"fs_tau": "fs_delay", "fs_t": "fs_time", "fc": "fc", "V0": "V0"}


@dataclass(frozen=True)
class Track:
    """One hydrophone: `taps` [time, delay], and its `phase` in radians at the delays' rate, or None."""

    taps: NDArray
    phase: NDArray | None


@dataclass(frozen=True)
class Sounding:
    """A file's rates in Hz, of which it may lack all but the first, and a way to read one hydrophone at a time.

    cubic: whether its taps are interpolated in time by cubic splines, or else linearly.
    shifts_time: whether a phase φ also shifts time by φ/(2π·carrier).
    stretch: the output's duration over the input's.
    """

    delay_rate: float
    time_rate: float | None
    carrier_hz: float | None
    hydrophones: int
    read: Callable[[int], Track]
    files: Sequence[Path]
    cubic: bool
    shifts_time: bool
    stretch: float


def _number(name: str, value: Any, positive: bool = True) -> float:
    values = np.asarray(value[()] if getattr(value, "size", 0) == 1 else None)
    if (
        values.dtype.kind not in "iuf"
        or not math.isfinite(values.item())
        or (positive and values.item() <= 0)
    ):
        raise UnfoldError(f"its {name} must be one {'positive' if positive else 'finite'} number")
    return float(values.item())


def _finite(name: str, values: NDArray) -> NDArray:
    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    if not np.isfinite(values).all():
        raise UnfoldError(f"its {name} holds NaN or infinity")
    return values


@contextmanager
def _variables(path: Path, wanted: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Arrays with their axes in reverse, as HDF5 has them. Those of a version 7.3 file are read only when indexed."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            found = {name: arrays.own_item(file, name) for name in wanted}
            group = found.pop("params", None)
            found |= {
                name: arrays.own_item(group, name) for name in _UWA_NUMBERS if isinstance(group, h5py.Group)
            }
            yield {name: item for name, item in found.items() if item is not None}
        return
    for name, shape, _ in scipy.io.whosmat(path):
        limits.check_size(math.prod(shape) * (name in wanted), limits.ARRAY_VALUES, f"values in {name}")
    found = {
        name: each.T for name, each in scipy.io.loadmat(path, variable_names=wanted).items() if name in wanted
    }
    params = found.pop("params", np.zeros(0))
    yield found | {name: params[name].flat[0] for name in params.dtype.names or () if name in _UWA_NUMBERS}


def _uwa(path: Path, found: dict[str, Any]) -> Sounding:
    if "fs_delay" not in found:
        raise UnfoldError("has h_hat, but no params.fs_delay")
    rate, time_rate, carrier = (
        _number(name, found[name]) if name in found else None for name in _UWA_NUMBERS
    )
    taps, kind = found["h_hat"], next((name for name in ("phi_hat", "theta_hat") if name in found), None)
    if taps.ndim != 3:
        raise UnfoldError(f"its h_hat must be [delay, receiver, time], got {list(taps.shape[::-1])}")
    limits.check_size(taps.shape[0] * taps.shape[2], limits.ARRAY_VALUES // 4, "taps at a hydrophone")
    if kind:
        if found[kind].shape[1:] != taps.shape[1:2]:
            raise UnfoldError(
                f"its {kind} must be [{taps.shape[1]}, samples], got {list(found[kind].shape[::-1])}"
            )
        limits.check_size(len(found[kind]), limits.ARRAY_VALUES // 4, f"values of {kind} at a hydrophone")

    def read(index: int) -> Track:
        return Track(_finite("h_hat", taps[:, index]), _finite(kind, found[kind][:, index]) if kind else None)

    stretch = _number("f_resamp", found["f_resamp"]) if "f_resamp" in found else 1.0
    assert rate is not None
    return Sounding(rate, time_rate, carrier, taps.shape[1], read, [path], True, kind == "phi_hat", stretch)


def _numbered_from(path: Path) -> list[Path]:
    """Watermark keeps each hydrophone in a file: NAME_001.mat, NAME_002.mat and so on."""
    files, match = [path], re.fullmatch(r"(.*?)(\d+)", path.stem)
    while match and len(files) < limits.ANTENNAS:
        following = path.with_stem(f"{match[1]}{int(match[2]) + len(files):0{len(match[2])}}")
        if not following.is_file():
            break
        files.append(following)
    return files


def _watermark(path: Path, found: dict[str, Any]) -> Sounding:
    own = {
        new: _number(old, found[old], old != "V0") for old, new in _WATERMARK_NUMBERS.items() if old in found
    }
    files, speed = _numbered_from(path), own.get("V0", 0.0)
    if abs(speed) > 0.05 * _SOUND_SPEED:
        raise UnfoldError(f"its V0 of {speed:g} m/s is beyond 5 % of the speed of sound")

    def read(index: int) -> Track:
        with _variables(files[index], ["h", "fs_tau", "fs_t"]) as other:
            rates = [_number(name, other[name]) if name in other else None for name in ("fs_tau", "fs_t")]
            if "h" not in other or other["h"].ndim != 2 or rates != [own["fs_delay"], own.get("fs_time")]:
                raise UnfoldError(
                    f"{files[index].name} must hold h [time, delay], at the rates of {path.name}"
                )
            limits.check_size(other["h"].size, limits.ARRAY_VALUES // 4, "taps at a hydrophone")
            return Track(_finite("h", other["h"][()]).T, None)

    stretch = 1 / (1 - speed / _SOUND_SPEED)
    return Sounding(
        own["fs_delay"], own.get("fs_time"), own.get("fc"), len(files), read, files, False, False, stretch
    )


@contextmanager
def open_sounding(path: Path) -> Iterator[Sounding | None]:
    """None for a file of neither kind. Call it inside `reading`."""
    names = set(arrays.variables(path)) if arrays.is_matlab(path) else set()
    if {"h_hat", "params"} <= names:
        with _variables(path, ["h_hat", "params", "theta_hat", "phi_hat", "f_resamp"]) as found:
            yield _uwa(path, found)
    elif {"h", "fs_tau"} <= names:
        with _variables(path, list(_WATERMARK_NUMBERS)) as found:
            yield _watermark(path, found)
    else:
        yield None


def snapshots(
    sounding: Sounding, chosen: list[int], taps: int, rate: float | None, roll_off: float
) -> NDArray:
    """[time, hydrophones, taps], at the link's `rate` if that can hold them."""
    first = sounding.read(chosen[0]).taps
    limits.check_size(first.size * len(chosen), limits.ARRAY_VALUES // 4, "taps at the chosen hydrophones")
    values, step = (
        np.stack([first, *(sounding.read(index).taps for index in chosen[1:])], 1),
        (rate or 0) / sounding.delay_rate,
    )
    if abs(step - 1) < 1e-6:
        return values
    if 0 < step * values.shape[2] <= taps - 2 * PULSE_REACH:
        return pulse_responses(values.reshape(-1, values.shape[2]), step, roll_off).reshape(
            *values.shape[:2], -1
        )
    logger.warning(
        "%s: its taps are %.3g s apart, which this link cannot hold; each is taken as one tap of the link",
        sounding.files[0],
        1 / sounding.delay_rate,
    )
    return values
