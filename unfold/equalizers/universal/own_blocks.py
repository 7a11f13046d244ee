"""`UniversalEP` on a user's `BlockFormat`: any constellation, any known symbols and several antennas."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.coding.code import Code
from unfold.core.records import Observation
from unfold.core.tensors import constant, in_pieces, power
from unfold.equalizers.grid.equalizer import GridEqualizer
from unfold.equalizers.universal.ep import UniversalEP
from unfold.links.blocks import BlockFormat


def _moments(
    linear: Tensor, precision: Tensor, llr: Tensor, points: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """Of symbols [rows, N] with the log-likelihood 2·Re(s*·linear) − precision·|s|² and the bits' LLRs."""
    terms = torch.cat([points, -power(torch.view_as_complex(points))[:, None], -labels], 1)
    seen = torch.cat([2 * torch.view_as_real(linear), precision[..., None], llr.mT], 2)
    sums = (seen @ terms.T).softmax(-1) @ terms[:, :3]
    mean = torch.complex(sums[..., 0], sums[..., 1])
    return mean, (-sums[..., 2] - power(mean)).clamp_min(1e-9)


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

    def demap(self, prior: Tensor, linear: Tensor, precision: Tensor) -> Tensor:
        return self.layout.constellation.llrs(
            linear.flatten(2), precision.expand(linear.shape).flatten(2), prior
        )

    def denoise(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if estimate.shape[2] > 1:
            least = 1 / (1 / variance).sum(2, keepdim=True)
            common = (estimate * (least / variance)).sum(2, keepdim=True)
            estimate = torch.cat([common, estimate - common], 2)
            variance = torch.cat([least, torch.maximum(variance - least, 1e-3 * least)], 2)
        taps, variances = (
            each.view(estimate.shape)
            for each in self.denoiser(estimate.flatten(1, 2), variance.flatten(1, 2))
        )
        if estimate.shape[2] > 1:
            taps, variances = (each[:, :, :1] + each[:, :, 1:] for each in (taps, variances))
        return taps, variances.sum(-1, keepdim=True)
