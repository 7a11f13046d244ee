"""Noticing where an estimate of the gains is worse than its variance says."""

import torch
from torch import Tensor, nn

from unfold.core.tensors import on_host, power
from unfold.modulation.qam import QAM

_WIDTH = 9  # subcarriers; noise alone is four times its mean over so many once in 1e8
_TOLERATED = 4.0
_VISIBLE = 0.2  # of the squared half distance between points: more noise than that hides a misfit


def unexplained_noise(
    constellation: QAM, samples: Tensor, gain: Tensor, variance: Tensor, noise: Tensor
) -> Tensor:
    """What to add to the noise variance [rows, 1] of each subcarrier; [rows, N], or [rows, 1] if nothing.

    Far above the waterfall, wrong guesses at some neighbouring symbols can confirm each other, while the gains'
    `variance` [rows, 1] falls as if they were right. Those samples then lie far from every point.
    """
    visible = noise < _VISIBLE * constellation.unit**2
    if on_host(visible) and not visible.any():
        return torch.zeros_like(noise)
    nearest = constellation.nearest((samples * gain.conj() / power(gain).clamp_min(1e-20)).detach())
    distance = power(torch.addcmul(samples, nearest, gain, value=-1))
    local = nn.functional.avg_pool1d(distance[:, None], _WIDTH, 1, _WIDTH // 2, count_include_pad=False)[:, 0]
    return (local - _TOLERATED * (noise + variance)).clamp_min(0) * visible
