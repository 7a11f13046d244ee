"""Keeping reduced precision out of receivers and links."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


def _matmul_settings() -> list[Any]:
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 matrix products inside the block, and restore them after it.

    These keep three digits or fewer, while the residuals that a receiver works on are often smaller.
    """
    with ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        for setting in _matmul_settings():
            if (chosen := setting.fp32_precision) in ("tf32", "bf16"):
                setting.fp32_precision = "ieee"
                stack.callback(setattr, setting, "fp32_precision", chosen)
        yield
