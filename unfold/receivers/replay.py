"""Replaying a receiver as a CUDA graph, which launches all its operations at once."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.core.errors import first_line
from unfold.core.records import Decoded, Observation
from unfold.kernels.verification import TOLERANCE, difference

logger = logging.getLogger(__name__)
Run = Callable[[Observation], list[Decoded]]
_MOST_GRAPHS = 4


def capture(
    run: Callable[[], list[Decoded]], device: torch.device
) -> tuple[Callable[[], None], list[Decoded]]:
    """A function that replays `run`, and the results that it overwrites."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph):
        results = run()
    return graph.replay, results


@dataclass(frozen=True)
class _Graph:
    inputs: Observation
    replay: Callable[[], None]
    results: list[Decoded]

    def __call__(self, observation: Observation) -> list[Decoded]:
        self.inputs.map(Tensor.copy_, observation)
        self.replay()
        return [each.map(torch.clone) for each in self.results]


class Graphs:
    """One for each recent shape of a batch. A graph is kept only if it gives the results of an ordinary run."""

    def __init__(self) -> None:
        self.known: dict[Hashable, _Graph] = {}
        self.failed = False

    def __reduce__(self) -> Any:
        return Graphs, ()  # a copy of a receiver has other memory

    def run(self, run: Run, observation: Observation, state: Hashable) -> list[Decoded]:
        """`state` stands for all else that the graph holds fixed."""
        samples = observation.samples
        key: Any = state, type(observation), samples.shape, samples.dtype, observation.noise_variance.shape
        if key in self.known:
            return self.known[key](observation)
        wanted = run(observation)  # which also plans the FFTs and checks the kernels
        if self.failed:
            return wanted
        inputs = observation.map(torch.ones_like)  # so that a graph which ignores its input is caught
        try:
            graph = _Graph(inputs, *capture(lambda: run(inputs), inputs.samples.device))
            last = graph(observation)[-1]
            gap = difference([last.llr, last.success], [wanted[-1].llr, wanted[-1].success])
            fault = None if gap <= TOLERANCE else f"differs from an ordinary run by {gap:.2g}"
        except RuntimeError as error:
            fault = f"cannot be made ({first_line(error)})"
        if fault:
            logger.warning("the CUDA graph %s, so the receiver runs without one", fault)
            self.failed = True
        else:
            self.known = dict([*self.known.items(), (key, graph)][-_MOST_GRAPHS:])
        return wanted
