"""What the universal equalizers share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.core.arrays import as_tensor
from unfold.core.records import Observation
from unfold.core.tensors import power
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.frames.layout import FrameLayout
from unfold.priors.universal import UniversalDenoiser

FIRST_NOISE = 0.1  # the guess that learning starts from, beside the samples' power


@dataclass(frozen=True)
class BlindState(EqualizerState):
    """`taps` are on the samples' scale, and the `messages` on that of unit power."""

    level: Tensor  # the samples' root mean square
    messages: Any


def level_of(samples: Tensor) -> Tensor:
    """The root mean square over the last two dimensions, which are kept. It is 1 for silence."""
    peak = samples.detach().abs().amax((-2, -1), keepdim=True)
    level = peak * power(samples / torch.where(peak > 0, peak, 1)).mean((-2, -1), keepdim=True).sqrt()
    return torch.where(peak > 0, level, 1)


def next_noise(noise: Tensor, surprise: Tensor, step: Tensor, least: float) -> Tensor:
    """MacKay's update: `surprise` is the power of the weighted residual over what the model expects."""
    return (noise * surprise.clamp(0.3, 3) ** step).clamp(least, 1.2)


class BlindEqualizer(Equalizer):
    """It takes an `Observation`, whose noise variance it ignores, or the samples alone."""

    def __init__(self, layout: FrameLayout, taps: int) -> None:
        super().__init__(layout)
        self.length, self.denoiser = taps, UniversalDenoiser()

    def checked(self, observation: Any) -> Observation:
        samples = observation.samples if isinstance(observation, Observation) else observation
        if not isinstance(samples, Tensor):
            samples = as_tensor("samples", samples)
            samples = samples.to(
                self.denoiser.first.weight.device, self.denoiser.first.weight.dtype.to_complex()
            )
        return super().checked(Observation(samples, samples.real.new_ones(())))

    def advice(self) -> str:
        return "more link.pilots, or a receiver with a prior fitted to this channel"
