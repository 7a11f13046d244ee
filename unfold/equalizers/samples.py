"""Samples that come without a noise variance, and at any scale."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.core.arrays import as_tensor
from unfold.core.records import Observation
from unfold.core.tensors import power
from unfold.frames.layout import FrameLayout


@dataclass(frozen=True)
class UnknownNoise(Observation):
    """An observation whose noise is to be measured. Its `noise_variance` is 1, and means nothing."""


def samples_alone(observation: Any, layout: FrameLayout) -> Observation:
    """The samples of an `Observation`, a tensor or an array, with a noise variance of 1."""
    samples = observation.samples if isinstance(observation, Observation) else observation
    if not isinstance(samples, Tensor) or (samples is observation and samples.is_complex()):
        samples = as_tensor("samples", samples).to(layout.certain.device, layout.certain.dtype.to_complex())
    return Observation(samples, layout.certain.new_ones(()))


def level_of(samples: Tensor) -> Tensor:
    """The root mean square over the last two dimensions, which are kept. It is 1 for silence."""
    peak = samples.detach().abs().amax((-2, -1), keepdim=True)
    level = peak * power(samples / torch.where(peak > 0, peak, 1)).mean((-2, -1), keepdim=True).sqrt()
    return torch.where(peak > 0, level, 1)
