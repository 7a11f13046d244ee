"""Where the configs and weights that come with the package are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """`conf` or `checkpoints`: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).resolve().parent.parent
    inside = package / "_shipped" / folder
    return inside if inside.is_dir() else package.parent / folder
