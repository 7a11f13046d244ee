"""Learning the covariance of interference and noise from a frame's own residuals."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.learnables import Gain
from unfold.core.records import Record
from unfold.core.tensors import power
from unfold.noise.coloured import (
    diagonal_of,
    identity_like,
    in_groups,
    outer_products,
    precision_of,
    white_floor,
    whitening_filter,
)
from unfold.noise.white import LEAST_NOISE

_REACH = 24  # subcarriers on either side, beyond which no window counts


@dataclass(frozen=True)
class ColouredNoise(Record):
    """Matrices are as in `unfold.noise.coloured`."""

    whitening: Tensor  # W, with W·R·Wᴴ = I
    precision: Tensor  # floor·R⁻¹, which is about the identity where there is no interference
    floor: Tensor  # the variance of the white part, [frames]
    rise: Tensor | None = (
        None  # the mean variance at an antenna over the floor, [frames, symbols, subcarriers]
    )


def _along_frequency(values: Tensor, width: Tensor) -> Tensor:
    """Sums of real `values` [..., subcarriers] under a Gaussian window, one block of subcarriers at a time."""
    count = values.shape[-1]
    block, margin = (count, 0) if count <= 6 * _REACH else (2 * _REACH, _REACH)
    offsets = torch.arange(block + 2 * margin, device=values.device)[:, None] - margin
    offsets = offsets - torch.arange(block, device=values.device)
    window = torch.exp(-0.5 * (offsets / width).square().clamp_max(100)) * (offsets.abs() <= _REACH)
    if margin == 0:
        return values @ window
    padded = nn.functional.pad(values, (margin, margin + -count % block))
    return (padded.unfold(-1, block + 2 * margin, block) @ window).flatten(-2)[..., :count]


class CovarianceEstimator(nn.Module):
    """One EM step for each element's covariance. An element with the residual e = y − Σ ĥ·x̄ contributes

        e·eᴴ + Σ v·ĥ·ĥᴴ

    Symbols whose residuals have a like power are pooled. The average in a narrow window along the frequency shrinks
    towards that in a wide one, and that towards white noise. An element is left out of its own average. Where the
    wide average is as near to white noise as chance explains, the noise is taken as white.
    """

    def __init__(self) -> None:
        super().__init__()
        self.narrow = Gain("variance", 1.4)  # the windows' deviations, in subcarriers
        self.wide = Gain("variance", 8.0)
        self.wide_weight = Gain(
            "variance", 2.0
        )  # the samples that the wide average is worth beside the narrow one
        self.white_weight = Gain("variance", 4.0)  # and white noise beside the wide one
        self.chance = Gain("variance", 3.0)  # on the distance from white noise that counts as chance
        self.likeness = Gain(
            "variance", 0.35
        )  # the deviation of the logarithms of powers that count as alike
        self.error = Gain("variance", 0.5)  # on the channel's error, which is added

    def _pooling(self, contributions: Tensor, seen: Tensor) -> Tensor:
        """How much each symbol counts for each, [frames, symbols, symbols]. One that is not `seen` takes all others."""
        counts = seen.sum(-1)
        logs = (diagonal_of(contributions).mean(1).sum(-1) / counts.clamp_min(1)).clamp_min(1e-9).log()
        gaps = (logs[:, :, None] - logs[:, None]) / self.likeness() * (counts > 0)[:, None]
        return torch.exp(-0.5 * gaps.square().clamp_max(100)) * (counts > 0)

    def forward(
        self, residual: Tensor, gains: Tensor, variance: Tensor, error: Tensor, seen: Tensor, floor: Tensor
    ) -> ColouredNoise:
        """From the elements that are `seen` [symbols, subcarriers], and the `floor` so far.

        `error` [frames, symbols, subcarriers or 1] is the variance that the error of the `gains` adds to a sample.
        """
        own = outer_products(residual)
        for stream in range(gains.shape[2]):
            own = own + outer_products(gains[:, :, stream]) * variance[:, None, None, None, stream]
        own = own * seen
        pooling = self._pooling(own, seen)
        pooled = pooling[:, None, None, None] @ torch.view_as_real(own).flatten(-2)
        pooled = pooled.unflatten(-1, (-1, 2)).movedim(-1, -2).contiguous()
        counts = pooling @ seen

        def sums(width: Tensor) -> tuple[Tensor, Tensor]:
            total = torch.complex(*_along_frequency(pooled, width).unbind(-2))
            return total - own, (_along_frequency(counts, width) - seen)[:, None, None, None]

        identity = identity_like(own)
        white = floor.view(-1, 1, 1, 1, 1, 1) * identity
        total, count = sums(self.wide())
        wide = (total + self.white_weight() * white) / (count + self.white_weight())
        # James and Stein's rule: of white noise, chance alone leaves the distance (tr R)²/count.
        chance = (floor * own.shape[2]).square().view(-1, 1, 1, 1, 1, 1) / (count + 1)
        distance = power(wide - white).sum((2, 3), keepdim=True)
        share = (1 - self.chance() * chance / (distance + 1e-20)).clamp_min(0.02)
        total, count = sums(self.narrow())
        covariance = (total + self.wide_weight() * wide) / (count + self.wide_weight())
        level = diagonal_of(wide).unflatten(1, own.shape[1:3]).mean(2)[:, :, None, None] * identity
        covariance = level + share * (covariance - level)
        # An antenna that is dead, or only fills up a group, gets a noise so large that it does not count.
        dead = (in_groups(power(residual).sum((2, 3))) == 0)[:, :, :, None, None, None]
        added = (self.error() * error + LEAST_NOISE)[:, None, None, None] + 1e3 * dead
        whitening = whitening_filter(covariance + added * identity)
        precision = precision_of(whitening)
        floor = white_floor(precision).flatten()
        rise = diagonal_of(covariance)[:, : residual.shape[1]].mean(1) / floor[:, None, None]
        return ColouredNoise(whitening, precision * floor.view(-1, 1, 1, 1, 1, 1), floor, rise)
