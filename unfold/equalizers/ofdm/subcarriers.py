"""What the samples y = s·z + noise of OFDM symbols say about their gains z, while the symbols s are unknown."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.amp.gamp_step import OutputMessage
from unfold.core.records import Record
from unfold.core.tensors import on_host, power
from unfold.equalizers.known_symbols import KnownSymbols
from unfold.equalizers.ofdm.runs import run_length
from unfold.frames.layout import FrameLayout

Guard = Literal["clip", "floor"]
_LATER_SHARE = 0.7  # with less, a run's many unknown symbols throw the taps far off at a low SNR
_WIDTH = 9  # subcarriers; noise alone is four times its mean over so many once in 1e8
_TOLERATED = 4.0
_VISIBLE = 0.2  # of the squared half distance between points: more noise than that hides a misfit


def guard_floor(layout: FrameLayout) -> float:
    """Half the number of elements that a row's known bits would fill, and a share of those after its first symbol."""
    later = layout.symbols * (1 - 1 / run_length(layout))
    return (
        0.5 * max(1.0, layout.known_bits / layout.blocks / layout.constellation.bits) + _LATER_SHARE * later
    )


@dataclass(frozen=True)
class Subcarriers(Record):
    """What one pass knows of its rows. On the papers' links a row is an OFDM symbol, whose pilots are known bits."""

    samples: Tensor  # y, [rows, N]
    noise: Tensor  # μᵛ, [rows, 1]
    llr: Tensor  # the bits' priors, [rows, bits per symbol, N]
    data: Tensor | None = None  # on a grid, where those bits count, [rows, N]
    pilots: Tensor | None = None  # and the symbols elsewhere, [rows, N]

    def output(self, layout: FrameLayout, guard: Guard, gain: Tensor, variance: Tensor) -> OutputMessage:
        """GAMP's output step, with each μᵘ as its `residuals`. The `guard` keeps their sum positive."""
        score, precisions = layout.constellation.gain_score(
            self.samples, gain, variance, self.noise, self.llr
        )
        if guard == "clip":
            precisions = precisions.clamp_min(0.01 / run_length(layout) / variance)
        if self.data is not None and self.pilots is not None:
            at_pilots = KnownSymbols(self.samples, self.noise, self.pilots).score(gain, variance)
            score = torch.where(self.data, score, at_pilots[0])
            precisions = torch.where(self.data, precisions, at_pilots[1])
        total = precisions.sum(-1, keepdim=True)
        if guard == "floor":
            total = total.clamp_min(guard_floor(layout) / (variance + self.noise))
        return OutputMessage(score, total, precisions)

    def unexplained_noise(self, layout: FrameLayout, gain: Tensor, variance: Tensor) -> Tensor:
        """What to add to the noise variance of each subcarrier; [rows, N], or [rows, 1] if nothing.

        Far above the waterfall, wrong guesses at some neighbouring symbols can confirm each other, while the gains'
        `variance` [rows, 1] falls as if they were right. Those samples then lie far from every point.
        """
        visible = self.noise < _VISIBLE * layout.constellation.unit**2
        if on_host(visible) and not visible.any():
            return torch.zeros_like(self.noise)
        nearest = layout.constellation.nearest(zero_forced(self.samples, gain).detach())
        distance = power(torch.addcmul(self.samples, nearest, gain, value=-1))
        if self.data is not None:
            distance = distance * self.data
        local = nn.functional.avg_pool1d(distance[:, None], _WIDTH, 1, _WIDTH // 2, count_include_pad=False)
        return (local[:, 0] - _TOLERATED * (self.noise + variance)).clamp_min(0) * visible


def zero_forced(samples: Tensor, gain: Tensor) -> Tensor:
    return samples * gain.conj() / power(gain).clamp_min(1e-20)
