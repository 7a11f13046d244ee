"""The genie that is told the channel."""

import torch
from torch import Tensor

from unfold.core.errors import UnfoldError
from unfold.core.records import Observation, Sent
from unfold.core.tensors import power
from unfold.estimators.estimator import ChannelEstimate, Estimator


class KnownChannel(Estimator):
    """The bound on every estimator. What subcarriers leak into each other counts as noise."""

    genie = True
    needs_noise = True

    def start(self, observation: Observation, level: Tensor, truth: Sent | None) -> ChannelEstimate:
        if truth is None or truth.taps is None:
            raise UnfoldError(
                "this receiver is a genie and needs the truth: call receiver(observation, sent)"
            )
        noise = observation.noise_variance
        if truth.drift is not None:
            leakage = (truth.drift / level.square().clamp_min(1e-36)[:, None]).to(noise.dtype)
            noise = noise * (1 + leakage / noise.mean(1, keepdim=True))
        silent = level <= 1e-5 * power(truth.taps).flatten(1).mean(1).sqrt()
        gains = truth.taps / torch.where(silent, torch.inf, level).view(-1, 1, 1, 1, 1)
        return self.with_told_noise(gains.to(observation.samples.dtype), noise.new_zeros(1, 1, 1, 1), noise)
