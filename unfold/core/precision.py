"""Keeping reduced precision out of receivers and links."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from unfold.core.context import changed, context


def _settings() -> list[Any]:
    """Parents first: a setting that only inherits is then left alone, and goes on inheriting."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [
        backends,
        cudnn,
        mkldnn,
        backends.cuda.matmul,
        cudnn.conv,
        cudnn.rnn,
        mkldnn.matmul,
        mkldnn.conv,
        mkldnn.rnn,
    ]


@contextmanager
def _without_autocast(device_type: str) -> Iterator[None]:
    if not torch.is_autocast_enabled(device_type):
        yield
        return
    noted = (*context.autocast, (device_type, torch.get_autocast_dtype(device_type)))
    with changed("autocast", noted), torch.autocast(device_type, enabled=False):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 products and convolutions inside the block, and restore them after it.

    These keep three digits or fewer, while the residuals that a receiver works on are often smaller. The caller's
    autocast is noted for users' parts.
    """
    with _without_autocast("cpu"), _without_autocast("cuda"), ExitStack() as stack:
        for setting in () if torch.compiler.is_dynamo_compiling() else _settings():
            if (chosen := setting.fp32_precision) in ("tf32", "bf16"):
                setting.fp32_precision = "ieee"
                stack.callback(setattr, setting, "fp32_precision", chosen)
        yield
