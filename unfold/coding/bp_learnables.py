"""BP's number formats, and its layers' learnables as the CPU's kernels take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# For each width: the steps in an LLR of 1, and the largest message in steps. A total holds three times that, and a
# total less a message four times, which just fits. With 8 bits, finer steps saturate too early for
# the WiMAX code, and coarser ones are too coarse for 5G's low rates.
FIXED_POINT = {8: (3.0, 31), 16: (128.0, 8191)}
SCALE_STEPS = 64


def rounded(values: Tensor, unit: float) -> Tensor:
    """To the nearest multiple of 1/unit, with the gradient of no rounding."""
    return (values.detach() * unit).round() / unit + (values - values.detach())


@dataclass(frozen=True)
class LearnableTable:
    """`rows` [layers, 3] holds scale, offset and damping, before any scales of edges. Fixed point has whole steps."""

    rows: NDArray[Any]
    min_sum: bool
    plain: bool  # sum-product with nothing to scale, which can run on likelihood ratios
    limit: float
    unit: float

    @classmethod
    @torch.no_grad()
    def of(cls, layers: Any, edge_places: Tensor) -> "LearnableTable":
        scale, offset, damping = (
            torch.stack(each) for each in zip(*(own.values() for own in layers), strict=True)
        )
        first, rows = (
            layers[0],
            torch.stack([torch.ones_like(offset) if scale.ndim > 1 else scale, offset, damping], 1).numpy(),
        )
        if scale.ndim > 1:
            rows = np.hstack([rows, scale.flatten(1)[:, edge_places].numpy()])
        if first.unit:
            rows = np.round(rows * [SCALE_STEPS, first.unit, 1]).astype(f"int{first.bits}")
        min_sum = first.rule == "min-sum"
        plain = not min_sum and bool((scale == 1).all() and (damping == 1).all())
        return cls(np.ascontiguousarray(rows), min_sum, plain, first.limit, first.unit)
