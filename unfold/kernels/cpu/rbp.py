"""Twin of relaxed BP's update of its per-edge messages."""

from typing import Any

import torch
from torch import Tensor

from unfold.kernels.cpu.runtime import empty, flat, kernel, launch
from unfold.kernels.cpu.simd import LANES, load_complex, load_some, splat, store_complex, total


@kernel
def _update(first: int, end: int, size: int, length: int, damping: float, data: Any) -> None:
    edges, dft, taps, variances, score, precision, new_edges, gain = data
    for task in range(first, end):
        row, subcarrier = divmod(task, size)
        u0, u1, sum0, sum1 = score[2 * task], score[2 * task + 1], splat(0.0), splat(0.0)
        for column in range(0, length, LANES):
            count = length - column
            e0, e1 = load_complex(edges, task * length + column, count)
            f0, f1 = load_complex(dft, subcarrier * length + column, count)
            x0, x1 = load_complex(taps, row * length + column, count)
            variance = load_some(variances, row * length + column, count)
            x0 -= variance * (f0 * u0 + f1 * u1 + e0 * precision[task])
            x1 -= variance * (f0 * u1 - f1 * u0 + e1 * precision[task])
            x0, x1 = x0 + (e0 - x0) * (1 - damping), x1 + (e1 - x1) * (1 - damping)
            store_complex(new_edges, task * length + column, count, x0, x1)
            sum0 += f0 * x0 - f1 * x1
            sum1 += f0 * x1 + f1 * x0
        gain[2 * task], gain[2 * task + 1] = total(sum0), total(sum1)


def update_edges(
    edges: Tensor,
    dft: Tensor,
    taps: Tensor,
    variances: Tensor,
    score: Tensor,
    precision: Tensor,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    rows, size, length = edges.shape
    outputs = empty(rows, size, length, dtype=torch.complex64), empty(rows, size, dtype=torch.complex64)
    data = tuple(map(flat, (edges, dft, taps, variances, score, precision, *outputs)))
    launch(_update, rows * size, size, length, float(damping), data, grain=64)
    return outputs
