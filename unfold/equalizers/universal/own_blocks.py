"""`UniversalEP` on a user's `BlockFormat`: any constellation, any known symbols and several antennas."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.coding.code import Code
from unfold.core.records import Observation
from unfold.core.tensors import constant, energy, in_pieces, power
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.grid.equalizer import GridEqualizer
from unfold.equalizers.single_carrier.blocks import block_of
from unfold.equalizers.single_carrier.ep import divided
from unfold.equalizers.universal.ep import Messages, Taps, UniversalEP
from unfold.equalizers.universal.pilots import pilot_estimators
from unfold.frames.blocks import BlockFormat


def _moments(
    linear: Tensor, precision: Tensor, llr: Tensor, points: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Of symbols [rows, N] with the log-likelihood 2·Re(s*·linear) − precision·|s|² and the bits' LLRs."""
    terms = torch.cat([points, -power(torch.view_as_complex(points))[:, None], -labels], 1)
    seen = torch.cat([2 * torch.view_as_real(linear), precision[..., None], llr.mT], 2)
    sums = (seen @ terms.T).softmax(-1) @ terms[:, :3]
    mean = torch.complex(sums[..., 0], sums[..., 1])
    return mean, (-sums[..., 2] - power(mean)).clamp_min(1e-9)


def _heterogeneity(deviation: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the blocks' channels differ, from 0 to 1, by Cochran's Q; and the energy of their differences, by the
    method of moments. `deviation` [frames, antennas, blocks, taps] is from their weighted mean."""
    weight = 1 / variance
    total = weight.sum(2, keepdim=True)
    degrees = ((variance < 1).sum(2, keepdim=True) - 1).clamp_min(1) * deviation.shape[-1]
    excess = (energy(deviation) * weight).sum(2, keepdim=True) - degrees
    score = excess.sum(1, keepdim=True) / degrees.sum(1, keepdim=True).to(excess.dtype).sqrt()
    scale = (weight * (1 - weight / total)).sum(2, keepdim=True).clamp_min(1)
    return ((score - 1) / 2).clamp(0, 1), excess.clamp_min(0) / scale


class OwnBlocksEP(UniversalEP):
    """The antennas and blocks share where the taps lie. An antenna's taps are a part common to the frame's blocks
    and one of each block's own, so a channel that holds still is estimated from all blocks together.

    Shapes: samples [frames, antennas, blocks, length]; taps [frames, antennas, blocks, taps], from the delay −lead.
    """

    layout: Any

    def __init__(self, blocks: BlockFormat, code: Code, **options: Any) -> None:
        layout = blocks.grid.layout(code)
        super().__init__(layout, blocks.taps, **options)
        self.lead, self.amplitude, self.checker = blocks.lead, blocks.amplitude, GridEqualizer(layout)
        self.estimators = pilot_estimators(blocks)
        bits = layout.constellation.bits
        self.labels = constant((torch.arange(1 << bits)[:, None] >> torch.arange(bits).flip(0) & 1).float())

    def checked(self, observation: Any) -> Observation:
        observation = self.checker.checked(observation)
        return observation.replace(samples=observation.samples.to(self.labels.dtype.to_complex()))

    def by_antenna(self, samples: Tensor) -> Tensor:
        return samples.roll(self.lead, -1)

    def posterior(self, llr: Tensor, linear: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        layout, seen = self.layout, (linear.flatten(1), precision.expand(linear.shape).flatten(1), llr[:, 0])
        moments = partial(_moments, points=layout.constellation.pairs, labels=self.labels)
        mean, variance = (
            each.view(linear.shape) for each in in_pieces(moments, seen[0].shape[1] * len(self.labels), *seen)
        )
        return torch.where(layout.data, mean, layout.pilot_symbols()), (variance * layout.data).mean(
            -1, keepdim=True
        )

    def _from_pilots(self, spectrum: Tensor) -> Taps:
        """For each antenna, the estimate that leaves the least error and noise."""
        samples = block_of(spectrum)
        taps, variance, noise = self.estimators[0](samples)
        for estimator in self.estimators[1:]:
            new = estimator(samples)
            better = new[1].mean(2, keepdim=True) + new[2] < variance + noise
            taps, variance, noise = (
                torch.where(better, *pair) for pair in zip(new, (taps, variance, noise), strict=True)
            )
        taps = taps.expand(*spectrum.shape[:3], -1).contiguous()
        variance = variance.expand(*spectrum.shape[:3], 1).contiguous()
        gain = torch.fft.fft(taps, spectrum.shape[-1])
        return Taps(taps, variance, gain, torch.zeros_like(gain), noise)

    def opening(self, spectrum: Tensor, belief: Tensor, noise: Tensor, turn: int) -> Messages:
        """The textbook receiver's result: the pilots' taps, and one pass of the linear detector."""
        cold = super().opening(spectrum, belief, noise, turn)
        if not self.estimators:
            return cold
        layer = self.stack.layer(turn, 0)
        seen = layer.detect(spectrum, cold.symbols, cold.symbol_variance, self._from_pilots(spectrum))
        block, posterior = self.posterior(belief, seen.linear, seen.precision)
        symbols, variance = divided(block, posterior, seen.linear, seen.precision, layer.division)
        return seen.replace(
            channel=seen.channel.replace(noise=noise), symbols=symbols, symbol_variance=variance
        )

    def demap(self, prior: Tensor, linear: Tensor, precision: Tensor) -> Tensor:
        return self.layout.constellation.llrs(
            linear.flatten(2), precision.expand(linear.shape).flatten(2), prior
        )

    def stable_step(self, step: Tensor, direction: Tensor, weight: Tensor, strength: Tensor) -> Tensor:
        """Shortened where the curvature along `direction` is far over its mean, as with unscrambled data."""
        precision = weight * strength
        along = (precision * power(torch.fft.fft(direction, precision.shape[-1]))).sum(-1, keepdim=True)
        mean = precision.sum(-1, keepdim=True) * energy(direction)
        return step / (along / mean.clamp_min(TINY) - 1).clamp_min(1)

    def denoise(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if estimate.shape[2] == 1:
            return super().denoise(estimate, variance)
        least = 1 / (1 / variance).sum(2, keepdim=True)
        common = (estimate * (least / variance)).sum(2, keepdim=True)
        moves, spread = _heterogeneity(estimate - common, variance)
        parts = torch.cat([common, estimate - common], 2)
        errors = torch.cat([least, torch.maximum(variance - least, 1e-3 * least)], 2)
        taps, variances = self.denoiser(parts.flatten(1, 2), errors.flatten(1, 2))
        taps = taps.view(parts.shape)
        variances = variances.view(parts.shape).sum(-1, keepdim=True)
        own_variance = moves * torch.minimum(variances[:, :, 1:], 2 * spread)
        return taps[:, :, :1] + moves * taps[:, :, 1:], variances[:, :, :1] + own_variance
