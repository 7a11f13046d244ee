"""White noise whose variance may differ between the antennas.

It is kept as its mean variance over the antennas, [frames], and each antenna's relative precision: that mean over its
own variance, [frames, antennas]. A dead antenna's is zero.
"""

import torch
from torch import Tensor

from unfold.core.learnables import Learnable
from unfold.core.tensors import pick
from unfold.kernels.dispatch import fused, twin

LEAST_NOISE = 3e-6  # beside the samples' power


def live_antennas(antenna_precision: Tensor) -> Tensor:
    """How many there are, and at least one, [frames]."""
    return (antenna_precision > 0).to(antenna_precision.dtype).sum(1).clamp_min(1)


def residual_dof(count: Tensor, dof: Tensor) -> Tensor:
    """The degrees of freedom that a fit leaves of `count` [frames] samples, if its coefficients take `dof` each."""
    return torch.maximum(count - dof.sum((1, 2)), 0.1 * count)


def _pooled(variances: Tensor, dof: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
    """The noise, from each antenna's estimate. Those shrink to their mean unless they differ by more than chance."""
    count = alive.sum(1, keepdim=True).clamp_min(1)
    logs = variances.clamp_min(LEAST_NOISE).log()
    gaps = (logs - (logs * alive).sum(1, keepdim=True) / count) * alive
    chance = 1 / dof.clamp_min(1)[:, None]
    spread = (gaps.square().sum(1, keepdim=True) / (count - 1).clamp_min(1) - 2 * chance).clamp_min(0)
    ratios = (gaps * spread / (spread + chance)).exp()
    noise = ((variances * alive).sum(1) / count[:, 0]).clamp_min(LEAST_NOISE)
    return noise, alive * ((ratios * alive).sum(1, keepdim=True) / count / ratios).clamp_max(1e4)


@fused()
def updated_noise(
    squared_error: Tensor,
    dof: Tensor,
    count: Tensor,
    noise: Tensor,
    antenna_precision: Tensor,
    damping: Learnable,
) -> tuple[Tensor, Tensor]:
    """MacKay's update: each antenna's `squared_error` over the `residual_dof`. The variance comes as [frames, 1]."""
    left = residual_dof(count, dof).clamp_min(1e-3)
    alive = (antenna_precision > 0).to(count.dtype)
    new, antenna_precision = _pooled(squared_error / left[:, None], left, alive)
    return torch.lerp(noise.log(), new.log(), damping()).exp().clamp(LEAST_NOISE, 4)[
        :, None
    ], antenna_precision


@twin("elements")
def whitened(
    samples: Tensor, gains: Tensor, antenna_precision: Tensor, precision: Tensor, places: Tensor
) -> tuple[Tensor, Tensor]:
    """The `samples` and the channel's `gains` at the elements `places`, scaled to noise of unit variance.

    Its precision is `antenna_precision` [frames, antennas] times `precision` [frames, symbols, subcarriers or 1].
    The results have the elements in one last axis.
    """
    precision = pick(precision.expand(-1, *samples.shape[2:]).flatten(1), places)
    factor = (antenna_precision[..., None] * precision[:, None]).clamp_min(1e-30).sqrt()
    return pick(samples.flatten(2), places) * factor, pick(gains.flatten(3), places) * factor[:, :, None]
