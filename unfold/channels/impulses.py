"""Impulsive noise."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from unfold.channels.channel import Random
from unfold.core.checks import Count, Fraction, Real, checked
from unfold.core.records import Observation, Sent

IMPULSE_KEYS = ("impulse_inr_db", "impulse_probability", "impulse_length")
INR = Annotated[Real, Field(ge=-100, le=100)]  # in dB


class ImpulsiveNoise(Random):
    """Bernoulli-Gaussian noise. An impulse hits all antennas at once, with independent values.

    Args:
        impulse_inr_db: its variance on a sample that is hit, over the thermal noise's. None is no impulses.
        impulse_probability: the share of the samples that are hit.
        impulse_length: the samples of one impulse. Impulses start independently, and merge where they overlap.
    """

    @checked
    def __init__(
        self,
        impulse_inr_db: INR | None = None,
        impulse_probability: Fraction = 0.01,
        impulse_length: Annotated[Count, Field(le=4096)] = 1,
    ) -> None:
        super().__init__()
        self.impulse_inr_db = impulse_inr_db
        self.impulse_probability = impulse_probability
        self.impulse_length = impulse_length

    def sample(
        self, shape: torch.Size, noise_variance: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The noise and its variance, in `shape`: [frames, antennas, blocks, samples], or that without antennas."""
        assert self.impulse_inr_db is not None
        draws = self.draws(generator)
        frames, *_, blocks, length = shape
        rate = 1 - (1 - self.impulse_probability) ** (1 / self.impulse_length)
        starts = draws.uniform(frames, blocks, length + self.impulse_length - 1) < rate
        hit = nn.functional.max_pool1d(starts.to(draws.dtype), self.impulse_length, 1)
        level = noise_variance.view(-1, 1, 1) * 10 ** (self.impulse_inr_db / 10)
        if len(shape) == 4:
            hit, level = hit[:, None], level[:, None]
        return draws.complex_normal(*shape) * (hit * level.sqrt()), (hit * level).expand(shape)

    def forward(
        self, sent: Sent, observation: Observation, generator: torch.Generator | None
    ) -> tuple[Sent, Observation]:
        """A simulation whose samples are in the time domain, with the impulses added."""
        if self.impulse_inr_db is None:
            return sent, observation
        noise, variance = self.sample(observation.samples.shape, observation.noise_variance, generator)
        return sent.replace(impulses=variance), observation.replace(samples=observation.samples + noise)
