"""The file from which a training resumes."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfold.files import stored

VERSION = 1
STATE_FILE = "last.ckpt"


def load_state(path: Path) -> dict[str, Any]:
    """Lightning's checkpoint of an unfinished or finished run."""
    return stored.load(path, "training-state", VERSION)["lightning"]


class StateFiles(TorchCheckpointIO):
    """Lightning's checkpoints, written whole or not at all, and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        stored.save(Path(path), "training-state", VERSION, {"lightning": checkpoint})

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_state(Path(path))
