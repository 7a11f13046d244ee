"""LMMSE estimates of a `BlockFormat`'s taps from its pilots alone, in the time domain.

The data count as noise on the samples that they reach, so a short run of pilots among many data keeps its worth.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.tensors import constant, power
from unfold.frames.blocks import BlockFormat

_DESIGN_NOISE = 0.03  # beside the samples' power
_TAIL = 0.01  # the power of the first tap outside the delays, beside one inside
_MOST_ENTRIES = 1 << 21  # of an estimator's matrices


def _power_profile(blocks: BlockFormat) -> NDArray:
    delays = np.arange(blocks.taps) - blocks.lead
    outside = np.maximum(-delays, delays - np.ceil(blocks.max_delay))
    profile = np.where(outside > 0, _TAIL / np.maximum(outside, 1) ** 2, 1)
    return profile / profile.sum()


def _gram(pilots: NDArray, weight: NDArray, taps: int) -> NDArray:
    """PᴴWP, where the columns of P are one block's pilots at each delay."""
    reached = np.flatnonzero(
        np.fft.ifft(np.fft.fft(pilots != 0) * np.fft.fft(np.ones(taps), len(pilots))).real > 0.5
    )
    delayed = pilots[reached[:, None] - np.arange(taps)]
    return (delayed.conj().T * weight[reached]) @ delayed


class PilotEstimator(nn.Module):
    """ĥ = (PᴴWP + R⁻¹)⁻¹PᴴW·y, with one channel for all blocks if `pooled`, and otherwise one for each."""

    def __init__(self, blocks: BlockFormat, pooled: bool) -> None:
        super().__init__()
        pilots = blocks.grid.pilots[0]
        profile = _power_profile(blocks)
        data = blocks.grid.data[0] * np.mean(abs(blocks.grid.points) ** 2)
        interference = np.fft.ifft(np.fft.fft(data) * np.fft.fft(profile, blocks.length)).real.clip(0)
        weight = 1 / (_DESIGN_NOISE + interference)
        grams = (_gram(*each, blocks.taps) for each in zip(pilots, weight, strict=True))
        gram = np.array([sum(grams)] if pooled else list(grams))
        covariance = np.linalg.inv(gram + np.diag(1 / profile))
        variances = np.einsum("bii->bi", covariance).real
        fitted = np.sum(1 - variances / profile)
        self.pooled = pooled
        self.pilots = constant(np.fft.fft(pilots))
        self.covariance = constant(covariance)
        self.error = constant(variances.sum(1, keepdims=True), torch.get_default_dtype())
        self.weight = constant(weight, torch.get_default_dtype())
        self.interference = float(np.sum(weight**2 * interference))
        self.degrees = float(max(np.sum(weight**2) - fitted * weight.max() ** 2, weight.max() ** 2))

    def forward(self, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The taps [frames, antennas, blocks or 1, L], their error's energy, and the noise that the residual shows."""
        pilots = torch.view_as_complex(self.pilots)
        covariance = torch.view_as_complex(self.covariance)
        matched = torch.fft.ifft(torch.fft.fft(samples * self.weight) * pilots.conj())[
            ..., : covariance.shape[-1]
        ]
        if self.pooled:
            matched = matched.sum(2, keepdim=True)
        taps = (matched.flatten(0, 1).transpose(0, 1) @ covariance.mT).transpose(0, 1).reshape(matched.shape)
        residual = samples - torch.fft.ifft(torch.fft.fft(taps, samples.shape[-1]) * pilots)
        excess = (power(residual) * self.weight.square()).sum((2, 3), keepdim=True) - self.interference
        noise = (excess / self.degrees).clamp(_DESIGN_NOISE, 1)
        return taps, (self.error * noise / _DESIGN_NOISE).clamp_max(1), noise


def pilot_estimators(blocks: BlockFormat) -> nn.ModuleList:
    """The pooled estimator, and that of each block if all have pilots. Those too large to hold are left out."""
    estimators = nn.ModuleList()
    if blocks.taps**2 <= _MOST_ENTRIES:
        estimators.append(PilotEstimator(blocks, pooled=True))
    everywhere = blocks.blocks > 1 and blocks.grid.pilots[0].any(1).all()
    if everywhere and blocks.blocks * blocks.taps**2 <= _MOST_ENTRIES:
        estimators.append(PilotEstimator(blocks, pooled=False))
    return estimators
