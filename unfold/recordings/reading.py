"""Reading recordings in chunks: WAV and FLAC, SigMF, and raw IQ."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.core.checks import FileName, Natural, Positive, checked
from unfold.core.errors import UnfoldError, first_line
from unfold.files.access import reading
from unfold.files.text import read_text

logger = logging.getLogger(__name__)
RAW_TYPES = {".ci16": "<i2", ".cf32": "<f4"}
SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data")
CHUNK = 1 << 18
_MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Recording:
    """One channel of a file. `sample_rate` is None if neither the file nor the user gives it.

    `read(start, count)` gives the samples there: fewer at the end of the file.
    """

    path: Path
    sample_rate: float | None
    is_complex: bool
    read: Callable[[int, int], NDArray]
    channels: int = 1  # that the file has

    def chunks(self, size: int = CHUNK) -> Iterator[Tensor]:
        """The samples in float32 or complex64. Damage ends the stream with a warning, and keeps what came before."""
        start, spoilt = 0, False
        while True:
            try:
                samples = self.read(start, size)
            except (RuntimeError, OSError, ValueError) as error:
                if size > 4096:  # close in on the damage
                    size //= 4
                    continue
                logger.warning("%s: unreadable after sample %d (%s)", self.path, start, first_line(error))
                return
            if len(samples) == 0:
                return
            if not (good := np.isfinite(samples)).all():
                if not spoilt:
                    logger.warning("%s: samples that are NaN or infinite count as zero", self.path)
                samples, spoilt = np.where(good, samples, 0), True
            yield torch.from_numpy(
                np.ascontiguousarray(samples, np.complex64 if self.is_complex else np.float32)
            )
            start += len(samples)


def _check_channel(channel: int, count: int, what: str = "channels") -> None:
    if not 1 <= count <= _MOST_CHANNELS:
        raise UnfoldError(f"claims {count} channels; the limit is {_MOST_CHANNELS}")
    if channel >= count:
        raise UnfoldError(
            f"has {count} {what}, so recording.channel must be from 0 to {count - 1}, got {channel}"
        )


def _in_steps(read: Callable[[int, int], NDArray], channels: int) -> Callable[[int, int], NDArray]:
    """Many channels make a chunk shorter, so that memory stays bounded."""
    return lambda start, count: read(start, min(count, max(1, 8 * CHUNK // channels)))


def _sound(path: Path, channel: int, iq: bool) -> Recording:
    import soundfile

    with path.open("rb") as file:
        try:
            info = soundfile.info(file)
        except soundfile.LibsndfileError as error:
            kinds = "WAV, FLAC, .sigmf-meta, .ci16 or .cf32"
            raise UnfoldError(
                f"is not a recording that can be read ({error.error_string.rstrip('.')}); give {kinds}"
            ) from None
    if iq and info.channels == 1:
        raise UnfoldError("has one channel, but this link needs complex samples: I and Q as two channels")
    _check_channel(
        channel, info.channels // 2 if iq else info.channels, "I and Q pairs" if iq else "channels"
    )

    def read(start: int, count: int) -> NDArray:
        with path.open("rb") as file:
            values = soundfile.read(file, count, start, dtype="float32", always_2d=True)[0]
        return values[:, 2 * channel] + 1j * values[:, 2 * channel + 1] if iq else values[:, channel]

    return Recording(
        path, float(info.samplerate), iq, _in_steps(read, info.channels), info.channels // (1 + iq)
    )


def _whole_if_possible(text: str) -> float:
    """Some tools write every number with a point, counts too."""
    return int(number) if (number := float(text)).is_integer() else number


def _sigmf(path: Path, channel: int) -> Recording:
    import sigmf

    meta = path.with_suffix(".sigmf-meta")
    try:
        metadata: Any = json.loads(read_text(meta, any_code_page=True), parse_float=_whole_if_possible)
    except json.JSONDecodeError as error:
        raise UnfoldError(f"its metadata is not JSON ({error})") from None
    settings = metadata.get("global") if isinstance(metadata, dict) else None
    if not isinstance(settings, dict) or "core:datatype" not in settings:
        raise UnfoldError("its metadata lacks core:datatype under global")
    channels, rate = settings.get("core:num_channels", 1), settings.get("core:sample_rate")
    if not isinstance(channels, int):
        raise UnfoldError(f"core:num_channels must be a whole number, without quotes; got {channels!r}")
    _check_channel(channel, channels)
    if rate is not None and not (isinstance(rate, int | float) and 0 < rate < 1e12):
        raise UnfoldError(f"core:sample_rate must be a positive number, got {rate!r}")
    data = (
        meta.with_name(Path(settings["core:dataset"]).name)
        if "core:dataset" in settings
        else meta.with_suffix(".sigmf-data")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about annotations and versions, which do not matter here
        file = sigmf.SigMFFile(metadata, data_file=data, skip_checksum=True)

    def read(start: int, count: int) -> NDArray:
        if (count := min(count, file.sample_count - start)) <= 0:
            return np.zeros(0)
        return file.read_samples(start, count).reshape(count, -1)[:, channel]

    return Recording(
        path, rate, settings["core:datatype"].startswith("c"), _in_steps(read, channels), channels
    )


def _raw(path: Path, channel: int) -> Recording:
    kind = np.dtype(RAW_TYPES[path.suffix.lower()])
    _check_channel(channel, 1)

    def read(start: int, count: int) -> NDArray:
        values = np.fromfile(path, kind, 2 * count, offset=2 * start * kind.itemsize)
        return values[: len(values) // 2 * 2].astype(np.float32).view(np.complex64)

    return Recording(path, None, True, read)


@checked
def open_recording(
    path: FileName, *, sample_rate: Positive | None = None, channel: Natural = 0, iq: bool = False
) -> Recording:
    """Open a file by its suffix. A given `sample_rate` replaces the file's own.

    `channel` counts from 0. With `iq`, a sound file's channels are taken in pairs, as I and Q.
    """
    path, suffix = Path(path), Path(path).suffix.lower()
    with reading(path, "a recording"):
        if suffix in RAW_TYPES:
            recording = _raw(path, channel)
        else:
            recording = _sigmf(path, channel) if suffix in SIGMF_SUFFIXES else _sound(path, channel, iq)
    return replace(recording, sample_rate=sample_rate or recording.sample_rate)
