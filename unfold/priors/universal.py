"""One denoiser for the taps of every channel."""

import torch
from torch import Tensor, nn

from unfold.core.draws import stream
from unfold.core.tensors import power
from unfold.kernels.dispatch import twin
from unfold.priors.network import ResidualDenoiser

_DILATIONS = (1, 3, 9, 27)


class UniversalDenoiser(ResidualDenoiser):
    """A shift-invariant network in a prior's place, for any number of taps of about unit energy in all.

    It sees each tap's power over the noise, the same in the group's other members, and how neighbouring taps
    correlate. It gives how much of each tap to keep, what its neighbours predict for the rest, and a variance.
    """

    def __init__(self, channels: int = 16) -> None:
        super().__init__(channels, _DILATIONS, 4, 0.1, stream("universal denoiser"))

    def forward(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the taps x, given estimate = x + CN(0, variance).

        Shapes: estimate and both results [groups, members, taps]; variance [groups, members, 1]. A group's
        members, such as antennas, have their rays at the same delays.
        """
        return self._denoise(estimate, variance)

    @twin("networks", applies=ResidualDenoiser.has_own_layers)
    def _denoise(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        members, taps = estimate.shape[1:]
        padded = nn.functional.pad(estimate, (1, 1))
        strength = power(estimate) / variance
        before, after = padded[..., :-2], padded[..., 2:]
        own = strength.log1p()
        others = ((strength.sum(1, keepdim=True) - strength).clamp_min(0) / max(1, members - 1)).log1p()
        likeness = (estimate.real * after.real + estimate.imag * after.imag) / (
            variance * (2 + strength) + power(after)
        )
        constants = (
            0.2 * (variance * taps).log().clamp(-14, 7),
            own.mean(-1, keepdim=True),
            variance * 0 + 1 - 1 / members,
        )
        features = torch.stack(
            [0.5 * own, 0.5 * others, 3 * likeness, *(c.expand(own.shape) for c in constants)], 2
        )
        keep, left, right, spread = (
            self.residual_network(features.flatten(0, 1)).unflatten(0, (-1, members)).unbind(2)
        )
        keep = (2 * keep + own - 1).sigmoid()
        predicted = before * left.tanh() + after * right.tanh()
        mean = estimate * keep + predicted * (1 - keep)
        return mean, variance * (keep + 1e-5) * (2 * (spread / 2).tanh()).exp()
