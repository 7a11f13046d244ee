"""LMMSE estimates of a `BlockFormat`'s taps from its pilots alone, in the time domain.

The data count as noise on the samples that they reach, so a short run of pilots among many data keeps its worth.
Values are [frames, blocks, antennas, ...].
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.records import Record
from unfold.core.tensors import constant, power
from unfold.equalizers.single_carrier.start import delay_profile
from unfold.frames.blocks import BlockFormat

_DESIGN_NOISE = 0.03  # beside the samples' power
_MOST_ENTRIES = 1 << 21  # of an estimator's matrices


@dataclass(frozen=True)
class PilotTaps(Record):
    taps: Tensor
    variance: Tensor  # the sum of their errors' variances
    noise: Tensor  # that the residual shows


def _gram(pilots: NDArray, weight: NDArray, taps: int) -> NDArray:
    """PᴴWP, where the columns of P are one block's pilots at each delay."""
    reached = np.flatnonzero(
        np.fft.ifft(np.fft.fft(pilots != 0) * np.fft.fft(np.ones(taps), len(pilots))).real > 0.5
    )
    delayed = pilots[reached[:, None] - np.arange(taps)]
    return (delayed.conj().T * weight[reached]) @ delayed


class PilotEstimator(nn.Module):
    """ĥ = (PᴴWP + R⁻¹)⁻¹PᴴW·y, with one channel for all blocks if `pooled`, and otherwise one for each."""

    def __init__(self, frame: BlockFormat, pooled: bool) -> None:
        super().__init__()
        profile = delay_profile(frame)
        data = frame.data * np.mean(abs(frame.points) ** 2)
        interference = np.fft.ifft(np.fft.fft(data) * np.fft.fft(profile, frame.length)).real.clip(0)
        weight = 1 / (_DESIGN_NOISE + interference)
        grams = (_gram(*each, frame.taps) for each in zip(frame.pilots, weight, strict=True))
        gram = np.array([sum(grams)] if pooled else list(grams))
        covariance = np.linalg.inv(gram + np.diag(1 / profile))
        variances = np.einsum("bii->bi", covariance).real
        fitted = np.sum(1 - variances / profile)
        self.pooled = pooled
        self.pilots = constant(np.fft.fft(frame.pilots)[:, None])
        self.covariance = constant(covariance)
        self.error = constant(variances.sum(1)[:, None, None])
        self.weight = constant(weight[:, None])
        self.interference = float(np.sum(weight**2 * interference))
        self.degrees = float(max(np.sum(weight**2) - fitted * weight.max() ** 2, weight.max() ** 2))

    def forward(self, samples: Tensor) -> PilotTaps:
        pilots = torch.view_as_complex(self.pilots)
        covariance = torch.view_as_complex(self.covariance)
        matched = torch.fft.ifft(torch.fft.fft(samples * self.weight) * pilots.conj())[
            ..., : covariance.shape[-1]
        ]
        if self.pooled:
            matched = matched.sum(1, keepdim=True)
        by_block = matched.transpose(0, 1)
        taps = (by_block.flatten(1, 2) @ covariance.mT).reshape(by_block.shape).transpose(0, 1)
        residual = samples - torch.fft.ifft(torch.fft.fft(taps, samples.shape[-1]) * pilots)
        excess = (power(residual) * self.weight.square()).sum((1, 3), keepdim=True) - self.interference
        noise = (excess / self.degrees).clamp(_DESIGN_NOISE, 1)
        estimate = PilotTaps(taps, (self.error * noise / _DESIGN_NOISE).clamp_max(1), noise)
        return estimate.map(lambda each: each.expand(*samples.shape[:3], -1).contiguous())


def pilot_estimators(frame: BlockFormat) -> list[PilotEstimator]:
    """The pooled estimator, and that of each block if all have pilots. Those too large to hold are left out."""
    estimators = []
    if frame.taps**2 <= _MOST_ENTRIES:
        estimators.append(PilotEstimator(frame, pooled=True))
    if 1 < frame.blocks <= _MOST_ENTRIES / frame.taps**2 and frame.pilots.any(1).all():
        estimators.append(PilotEstimator(frame, pooled=False))
    return estimators


def best_estimate(estimators: nn.ModuleList, samples: Tensor) -> PilotTaps | None:
    """For each antenna, the estimate that leaves the least error and noise. None without estimators."""
    if len(estimators) < 2:
        return estimators[0](samples) if estimators else None
    shared, own = (estimator(samples) for estimator in estimators)
    better = own.variance.mean(1, keepdim=True) + own.noise < shared.variance + shared.noise
    return own.map(lambda first, second: torch.where(better, first, second), shared)
