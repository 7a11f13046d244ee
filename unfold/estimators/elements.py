"""The steps of `joint` that touch every resource element. Each is one kernel on the CPU and on a GPU.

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
    for stream in range(symbols.shape[1]):
        samples = torch.addcmul(samples, channel[:, :, stream], symbols[:, None, stream], value=-1)
    return samples


@fused(planes=1)
def separable_variance(
    variance: Tensor, channel: Tensor, trust: Tensor, weight: Tensor, precision: Tensor
) -> Tensor:
    """The share of each soft symbol's `variance` that shows in the samples.

    The errors of streams with similar channels cancel there. The share is a detector's `precision` over that of a
    stream alone, under the noise precision trust·weight that the detector was told.
    """
    alone = (power(channel) * trust[..., None, None, None]).sum(1) * weight[:, None]
    return variance * (precision / (alone + 1e-12)).clamp_max(1)


@twin("elements")
@fused(planes=1)
def matched_filters(
    samples: Tensor,
    channel: Tensor,
    mean: Tensor,
    variance: Tensor,
    rotation: Tensor,
    used: Tensor,
    shares: Tensor,
    gain: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The corrected matched filters, the turned symbols, the weights, what each filter has absorbed, and each sample's
    weighted energy. `shares` [frames, antennas] turn an antenna's doubt into a share of the noise.

    The correction takes twice the doubt's power from the squared error; the noise's estimate needs it added once.
    """
    unsure = (power(channel) * variance[:, None]).sum(2)
    weight = used / (1 + (unsure * shares[..., None, None]).sum(1))
    turned, absorbed = mean * rotation, variance * (weight * gain)[:, None]
    matched = (turned.conj() * weight[:, None])[:, None] * samples[:, :, None]
    corrected = torch.addcmul(matched, channel, (absorbed * rotation.conj())[:, None], value=-1)
    return corrected, turned, weight, absorbed, (power(samples) + (1 - 2 * gain) * unsure) * weight[:, None]


@twin("elements")
@fused(planes=1)
def turned_and_cavity(
    channel: Tensor,
    residual: Tensor,
    mean: Tensor,
    turn: Tensor,
    weight: Tensor,
    absorbed: Tensor,
    error: Tensor,
    gain: Tensor,
) -> tuple[Tensor, Tensor]:
    """The channel after a `turn` of its phase; and each gain without its own element's share."""
    residual, channel = residual_of(residual, channel, mean * (turn - 1)), channel * turn[:, None]
    leverage = (error * power(mean)).sum(1) * weight
    step = error * (gain / (1 - leverage.clamp_max(0.5)))[:, None]
    own = (step * weight[:, None] * mean.conj())[:, None] * residual[:, :, None]
    return channel, channel * (1 + (step * absorbed).clamp_max(0.5))[:, None] - own


@fused(planes=1)
def over_symbols(gains: Tensor, shapes: Tensor, rotation: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The channel, from the `gains` of a basis's `shapes`, and one `rotation` a symbol. It is zero outside a stream's
    `rows` and `columns`. The factors go in while they are small."""
    return (shapes * rows * rotation)[:, None] @ (gains * columns)


@fused(planes=1)
def over_noise(sums: Tensor, weight: Tensor, noise: Tensor) -> Tensor:
    return sums * (weight / noise[:, None, None])[:, None]
