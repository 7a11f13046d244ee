"""The names that a config group offers. It imports little, so that `unfold list` answers at once."""

from collections.abc import Sequence
from pathlib import Path

from unfold.core.shipped import shipped
from unfold.files.access import reading
from unfold.files.text import read_text


def options(group: str, folders: Sequence[Path] = ()) -> dict[str, Path]:
    """Each name in a group, with its file."""
    roots = [*folders, shipped("conf")]
    return {path.stem: path for root in roots for path in sorted((root / group).glob("*.yaml"))}


def read_config(path: Path) -> str:
    with reading(path, "a YAML config"):
        return read_text(path)


def summary(path: Path) -> str:
    """A config's first comment."""
    comments = [line[1:].strip() for line in read_config(path).splitlines() if line.startswith("#")]
    return next((comment for comment in comments if not comment.startswith("@")), "")
