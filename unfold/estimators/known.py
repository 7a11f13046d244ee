"""The genie that is told the channel."""

import torch
from torch import Tensor

from unfold.core.records import Observation, Sent, true_taps
from unfold.core.tensors import power
from unfold.estimators.estimator import ChannelEstimate, Estimator


class KnownChannel(Estimator):
    """The bound on every estimator. What subcarriers leak into each other counts as noise."""

    genie = True
    needs_noise = True

    def start(self, observation: Observation, level: Tensor, truth: Sent | None) -> ChannelEstimate:
        taps = true_taps(truth)
        noise = observation.noise_variance
        if truth is not None and truth.drift is not None:
            leakage = (truth.drift / level.square().clamp_min(1e-36)[:, None]).to(noise.dtype)
            noise = noise * (1 + leakage / noise.mean(1, keepdim=True))
        silent = level <= 1e-5 * power(taps).flatten(1).mean(1).sqrt()
        gains = taps / torch.where(silent, torch.inf, level).view(-1, 1, 1, 1, 1)
        return self.with_told_noise(gains.to(observation.samples.dtype), noise.new_zeros(1, 1, 1, 1), noise)
