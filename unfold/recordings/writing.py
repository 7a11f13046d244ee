"""Writing a stream of samples as a recording."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfold.core.errors import UnfoldError, first_line
from unfold.files.access import replacing, write_bytes
from unfold.recordings.sigmf_files import PAIR as SIGMF_SUFFIXES

RAW_TYPES = {".ci16": "<i2", ".cf32": "<f4", ".cfile": "<f4"}
Subtype = Literal["PCM_16", "PCM_24", "FLOAT"]
_WAV_BYTES = (1 << 32) - 1024


def _columns(samples: Tensor) -> np.ndarray:
    return (
        (torch.view_as_real(samples) if samples.is_complex() else samples).reshape(len(samples), -1).numpy()
    )


def _write_sound(path: Path, chunks: Iterable[Tensor], rate: float, channels: int, subtype: Subtype) -> None:
    import soundfile

    kind = path.suffix[1:].upper()
    if rate != round(rate) or rate >= 1 << 31 or (kind == "FLAC" and (rate > 655_350 or subtype == "FLOAT")):
        raise UnfoldError(f"{path}: {kind} cannot hold {subtype} at {rate:g} samples a second; write SigMF")
    with replacing(path) as temporary:
        try:
            with soundfile.SoundFile(
                bytes(temporary), "w", round(rate), channels, subtype, format=kind
            ) as file:
                for samples in chunks:
                    if kind == "WAV" and (file.frames + len(samples)) * channels * 4 > _WAV_BYTES:
                        raise UnfoldError(f"{path}: is too long for WAV; write FLAC or SigMF")
                    file.write(_columns(samples))
        except soundfile.LibsndfileError as error:
            raise OSError(first_line(error)) from None


def write_recording(
    path: Path,
    chunks: Iterable[Tensor],
    rate: float,
    is_complex: bool,
    subtype: Subtype = "PCM_16",
    channels: int = 1,
) -> None:
    """Write samples within ±1, in the format that the suffix names. A sound file gets I and Q as two channels.

    Chunks are [time], or [time, channels].
    """
    suffix = path.suffix.lower()
    if suffix in (".wav", ".flac"):
        _write_sound(path, chunks, rate, (1 + is_complex) * channels, subtype)
        return
    if suffix in RAW_TYPES and channels > 1:
        raise UnfoldError(
            f"{path}: a raw file holds one channel, and this signal has {channels}; write .sigmf-meta"
        )
    if suffix not in SIGMF_SUFFIXES and not (suffix in RAW_TYPES and is_complex):
        raw = ", .ci16, .cf32" if is_complex else ""
        raise UnfoldError(f"{path}: name the output .wav, .flac{raw} or .sigmf-meta")
    with (
        replacing(path if suffix in RAW_TYPES else path.with_suffix(".sigmf-data")) as temporary,
        temporary.open("wb") as file,
    ):
        for samples in chunks:
            values = _columns(samples)
            file.write(
                (np.round(values * 32767) if suffix == ".ci16" else values)
                .astype(RAW_TYPES.get(suffix, "<f4"))
                .tobytes()
            )
    if suffix in SIGMF_SUFFIXES:
        import sigmf

        settings = {
            "core:datatype": "cf32_le" if is_complex else "rf32_le",
            "core:sample_rate": rate,
            "core:num_channels": channels,
        }
        description = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=settings)
        description.add_capture(0)
        write_bytes(
            path.with_suffix(".sigmf-meta"), json.dumps(description.ordered_metadata(), indent=2).encode()
        )
