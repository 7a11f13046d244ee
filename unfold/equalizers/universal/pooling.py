"""Denoising the taps of several blocks whose channels may be the same, or may not."""

import torch
from torch import Tensor, nn

from unfold.core.tensors import energy


def _heterogeneity(deviation: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the blocks' channels differ, from 0 to 1, by Cochran's Q; and the energy of their differences, by the
    method of moments. `deviation` [frames, blocks, antennas, taps] is from their weighted mean."""
    weight = 1 / variance
    total = weight.sum(1, keepdim=True)
    degrees = ((variance < 1).sum(1, keepdim=True) - 1).clamp_min(1) * deviation.shape[-1]
    excess = (energy(deviation) * weight).sum(1, keepdim=True) - degrees
    score = excess.sum(2, keepdim=True) / degrees.sum(2, keepdim=True).to(excess.dtype).sqrt()
    scale = (weight * (1 - weight / total)).sum(1, keepdim=True).clamp_min(1)
    return ((score - 1) / 2).clamp(0, 1), excess.clamp_min(0) / scale


def denoise_together(
    denoiser: nn.Module, estimate: Tensor, variance: Tensor, blocks: int
) -> tuple[Tensor, Tensor]:
    """The taps [rows, antennas, L] and the sum of their variances. Each run of `blocks` rows shares where they lie.

    An antenna's taps are a part common to the run and one of each block's own, which counts as far as they differ.
    """
    if blocks == 1:
        taps, variances = denoiser(estimate, variance)
        return taps, variances.sum(-1, keepdim=True)
    estimate, variance = (each.unflatten(0, (-1, blocks)) for each in (estimate, variance))
    common_variance = 1 / (1 / variance).sum(1, keepdim=True)
    common = (estimate * (common_variance / variance)).sum(1, keepdim=True)
    deviation = estimate - common
    differs, spread = _heterogeneity(deviation, variance)
    parts = torch.cat([common, deviation], 1)
    errors = torch.cat(
        [common_variance, torch.maximum(variance - common_variance, 1e-3 * common_variance)], 1
    )
    taps, variances = (each.view(parts.shape) for each in denoiser(parts.flatten(1, 2), errors.flatten(1, 2)))
    variances = variances.sum(-1, keepdim=True)
    taps = taps[:, :1] + differs * taps[:, 1:]
    variances = variances[:, :1] + differs * torch.minimum(variances[:, 1:], 2 * spread)
    return taps.flatten(0, 1), variances.flatten(0, 1)
