"""The files from which a training resumes."""

from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfold.core.errors import UnfoldError
from unfold.files import stored
from unfold.files.access import NewerFormat
from unfold.receivers.checkpoint import Checkpoint

VERSION = 1
STATE_FILE = "last.ckpt"
BEST_FILE = "receiver.pt"
RUN_FILE = "run.json"


def load_state(path: Path) -> dict[str, Any]:
    """Lightning's checkpoint of an unfinished or finished run."""
    advice = f"delete it to start anew, which keeps {BEST_FILE} until better weights are found"
    return stored.load(path, "training-state", VERSION, advice)["lightning"]


def stored_best(out: Path) -> Checkpoint | None:
    """The best weights of the run which a folder holds."""
    try:
        return Checkpoint.load(out / BEST_FILE) if (out / BEST_FILE).exists() else None
    except NewerFormat:
        raise
    except UnfoldError as error:
        raise UnfoldError(f"{error}; delete it, or choose another out") from None


def stored_config(out: Path) -> dict[str, Any] | None:
    """That of the run which a folder holds. It is empty if no config made the run."""
    if (out / STATE_FILE).exists():
        return load_state(out / STATE_FILE)["unfold"]["config"]
    return best.config if (best := stored_best(out)) else None


class StateFiles(TorchCheckpointIO):
    """Lightning's checkpoints, written whole or not at all, and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        stored.save(Path(path), "training-state", VERSION, {"lightning": checkpoint})

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_state(Path(path))
