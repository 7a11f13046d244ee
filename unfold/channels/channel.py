"""What a link asks of a channel."""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.checks import Taps, checked
from unfold.core.draws import Draws
from unfold.core.tensors import constant


class Random(nn.Module):
    """A module whose draws follow it when it moves to another device or precision."""

    def __init__(self) -> None:
        super().__init__()
        self.anchor = constant(0.0)

    def draws(self, generator: torch.Generator | None) -> Draws:
        """Draws from `generator`, on the module's device and in its precision. None is PyTorch's global one."""
        return Draws(generator, self.anchor.device, self.anchor.dtype)


class Channel(Random):
    """A source of impulse responses of unit mean energy. A subclass defines `sample`.

    Args:
        taps: the length of a response, in samples.
    """

    @checked
    def __init__(self, taps: Taps) -> None:
        super().__init__()
        self.taps = taps

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """`count` independent responses from `generator`, complex [count, taps]."""
        raise NotImplementedError

    def sample_array(self, count: int, antennas: int, generator: torch.Generator | None = None) -> Tensor:
        """`count` responses at each of so many `antennas`, from `generator`, complex [count, antennas, taps].

        The antennas are independent, unless a model gives them common delays.
        """
        return self.sample(count * antennas, generator).unflatten(0, (count, antennas))

    def describe(self) -> dict[str, Any]:
        """Plain data that is equal for channels with equal statistics. It pairs a channel with its prior."""
        return {"model": type(self).__name__, "taps": self.taps}
