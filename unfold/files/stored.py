"""Priors and checkpoints on disk: plain data and tensors, with a format name and version."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from unfold.core import limits
from unfold.core.errors import UnfoldError
from unfold.files.access import NewerFormat, check_archive, reading, write_bytes


def save(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": f"unfold-{kind}", "version": version, **content}, buffer)
    write_bytes(path, buffer.getvalue())


def check_format(content: object, kind: str, version: int) -> dict[str, Any]:
    """Give back `content` if it is of this kind and no newer than `version`."""
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(content, dict) or found != f"unfold-{kind}":
        other = f" but an {found.replace('-', ' ')}" if str(found).startswith("unfold-") and found else ""
        raise UnfoldError(f"is not an unfold {kind}{other}")
    if content["version"] > version:
        raise NewerFormat(f"has format version {content['version']}, newer than {version}; upgrade unfold")
    return content


def load(path: Path, kind: str, version: int, advice: str = "") -> dict[str, Any]:
    """Read a file without running any code from it."""
    with reading(path, f"an unfold {kind}", advice):
        if not zipfile.is_zipfile(path):
            raise UnfoldError(f"is not an unfold {kind}, or is cut off")
        check_archive(path, limits.STORED_BYTES)
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except Exception:
            raise UnfoldError(f"is not an unfold {kind}: it is damaged or holds Python objects") from None
        return check_format(content, kind, version)
