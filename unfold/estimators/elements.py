"""The steps of estimating from soft data that touch every resource element. Each is one kernel on the CPU and on a GPU.

Shapes: samples [frames, antennas, symbols, subcarriers]; a channel has the streams third; soft symbols are [frames,
streams, symbols, subcarriers], and weights [frames, symbols, subcarriers].
"""

import torch
from torch import Tensor

from unfold.core.tensors import power
from unfold.kernels.dispatch import fused, twin


@twin("elements")
@fused(planes=1)
def residual_of(samples: Tensor, channel: Tensor, symbols: Tensor) -> Tensor:
    """y − Σ h·x."""
    for stream in range(symbols.shape[1]):
        samples = torch.addcmul(samples, channel[:, :, stream], symbols[:, None, stream], value=-1)
    return samples


@twin("elements")
@fused(planes=1)
def matched_filters(
    samples: Tensor,
    channel: Tensor,
    mean: Tensor,
    variance: Tensor,
    rotation: Tensor,
    used: Tensor,
    precision: Tensor,
    gain: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The corrected matched filters, the turned symbols, the weights, the Onsager coefficients, and each sample's
    weighted energy. `precision` [frames, antennas] turns the soft symbols' interference into a share of the noise.

    The correction takes twice that interference from the squared error; the noise's estimate needs it added once.
    """
    interference = (power(channel) * variance[:, None]).sum(2)
    weight = used / (1 + (interference * precision[..., None, None]).sum(1))
    turned = mean * rotation
    onsager = variance * (weight * gain)[:, None]
    matched = (turned.conj() * weight[:, None])[:, None] * samples[:, :, None]
    corrected = torch.addcmul(matched, channel, (onsager * rotation.conj())[:, None], value=-1)
    return (
        corrected,
        turned,
        weight,
        onsager,
        (power(samples) + (1 - 2 * gain) * interference) * weight[:, None],
    )


@twin("elements")
@fused(planes=1)
def turned_and_cavity(
    channel: Tensor,
    residual: Tensor,
    mean: Tensor,
    turn: Tensor,
    weight: Tensor,
    onsager: Tensor,
    error: Tensor,
    gain: Tensor,
) -> tuple[Tensor, Tensor]:
    """The channel after a `turn` of its phase; and each gain without its own element's share."""
    residual = residual_of(residual, channel, mean * (turn - 1))
    channel = channel * turn[:, None]
    leverage = (error * power(mean)).sum(1) * weight
    step = error * (gain / (1 - leverage.clamp_max(0.5)))[:, None]
    own = (step * weight[:, None] * mean.conj())[:, None] * residual[:, :, None]
    return channel, channel * (1 + (step * onsager).clamp_max(0.5))[:, None] - own
