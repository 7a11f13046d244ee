"""Keeping dropout and batch statistics out of measurements."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn


@contextmanager
def in_eval_mode(*roots: Any) -> Iterator[None]:
    """Each module among the `roots` is as after `eval()` inside the block, and as before it afterwards."""
    learning = [
        each for root in roots if isinstance(root, nn.Module) for each in root.modules() if each.training
    ]
    try:
        for module in learning:
            vars(module)["training"] = False
        yield
    finally:
        for module in learning:
            vars(module)["training"] = True
