"""The two steps of expectation propagation (EP) for y = H·x + noise, where a unitary transform makes H diagonal.

A Gaussian message about x is either a mean and a variance, or in natural form: `linear` = mean/variance and
`precision` = 1/variance. The natural form can say nothing at all, with zeros. Values are complex, and a variance or
a precision has one entry along the last axis.
"""

import torch
from torch import Tensor

from unfold.core.tensors import add_scaled, energy, power, scale
from unfold.kernels.dispatch import fused

_LARGEST_VARIANCE_RATIO = (
    0.95  # of a posterior to the message that it came from, so that their quotient is proper
)


def gaussian_division(
    mean: Tensor, variance: Tensor, linear: Tensor, precision: Tensor, weight: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The extrinsic mean and variance: those of a posterior, divided by the message that went into it.

        1/ṽ = 1/variance − weight·precision        x̃/ṽ = mean/variance − weight·linear

    The weight is lowered where ṽ would be negative or huge.
    """
    divisor = weight * variance
    divisor = divisor / (divisor * precision / _LARGEST_VARIANCE_RATIO).clamp_min(1)
    growth = 1 / (1 - divisor * precision)
    return scale(add_scaled(mean, linear, -divisor), growth), variance * growth


def maximum_ratio(residual: Tensor, gain: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The antennas as one: m = ΣH*·residual/σ² and G = Σ|H|²/σ² over the antennas."""
    matched = gain.conj() * residual * (1 / noise)
    strength = power(gain) / noise
    return matched.sum(1, keepdim=True), strength.sum(1, keepdim=True)


@fused()
def lmmse_step(
    y: Tensor,
    gain: Tensor,
    noise: Tensor,
    mean: Tensor,
    variance: Tensor,
    measure: bool = False,
    inflation: Tensor | float = 1.0,
) -> tuple[Tensor, ...]:
    """The LMMSE estimate of x, divided by its prior CN(x̃, ṽ), in natural form and in the transform's domain.

        m = ΣH*·(y − H·x̃)/σ²        G = Σ|H|²/σ²        w = 1/(1 + G·ṽ)
        precision = mean(w·G)/mean(w)        linear = precision·x̃ + w·m/mean(w)

    With `measure`, a third result is each antenna's residual power over the expected one, for MacKay's update.
    The message's variance is multiplied by `inflation`.

    Shapes: `y` and `gain` [rows, antennas, N]; `noise` [rows, antennas, N or 1]; the rest [rows, 1, N or 1].
    """
    residual = torch.addcmul(y, gain, mean, value=-1)
    if (
        y.shape[1] == 1
    ):  # the same with w/σ² for w, in fewer passes and without differences that rounding spoils
        strength = power(gain)
        weight = expected = torch.addcmul(noise, strength, variance).reciprocal()
        mean_weight = (weight * noise).mean(-1, keepdim=True)
        residual = residual * weight
        correction = gain.conj() * residual
    else:
        matched, strength = maximum_ratio(residual, gain, noise)
        weight = 1 / (1 + strength * variance)
        mean_weight = weight.mean(-1, keepdim=True)
        correction = matched * weight
        if measure:
            residual = torch.addcmul(residual, gain, scale(correction, variance), value=-1) * (1 / noise)
            expected = (1 - power(gain) * (weight * variance) / noise) / noise
    bias = (weight * strength).mean(-1, keepdim=True)
    factor = (mean_weight * inflation).reciprocal()
    message = scale(add_scaled(correction, mean, bias), factor), bias * factor
    if not measure:
        return message
    return *message, energy(residual) / expected.sum(-1, keepdim=True).clamp_min(1e-20)
