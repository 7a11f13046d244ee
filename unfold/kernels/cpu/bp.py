"""Twin of `BPDecoder`'s stack of layers. Its two kernels do the same arithmetic, so the choice changes no result."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.kernels.cpu import bp_lanes, bp_lifted
from unfold.kernels.cpu.fixed_point import BYTES
from unfold.kernels.cpu.runtime import launch

_FULL_VECTORS = 4  # in a block; with fewer, a batch is faster with a frame in each lane


def decode(
    llr: Tensor, graph: Any, learnables: Any, iterations: int, early_stop: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Posterior LLRs, success flags and iteration counts for `llr` [frames, n], a `TannerGraph` and a `LearnableTable`."""
    given, lifting, lanes = (
        np.ascontiguousarray(llr.detach().numpy()),
        graph.lifting,
        BYTES // learnables.rows.itemsize,
    )
    frames = len(given)
    results = np.empty_like(given), np.empty(frames, bool), np.empty(frames, np.int64)
    data = (given, *results, np.zeros(1, np.int64))
    settings = (
        iterations,
        early_stop,
        learnables.min_sum,
        graph.layered,
        learnables.plain,
        learnables.limit,
        learnables.unit,
    )
    rest = settings, learnables.rows, *((None, 1) if learnables.unit else (1, None))
    if (
        lifting
        and learnables.rows.shape[1] == 3
        and (frames < lanes or lifting.size >= _FULL_VECTORS * lanes)
    ):
        launch(bp_lifted.decode, frames, data, lifting.tables(lanes, graph.layered), *rest)
    else:
        launch(bp_lanes.decode, frames, data, graph.lists, *rest, grain=lanes)
    posterior, success, used = map(torch.from_numpy, results)
    return posterior, success, used
