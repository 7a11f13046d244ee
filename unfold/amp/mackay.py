"""MacKay's fixed-point update of a variance, which raises the evidence in fewer steps than EM."""

import torch
from torch import Tensor

from unfold.kernels.dispatch import fused

FIRST_NOISE = 0.1  # where an unknown noise variance starts, beside the samples' power
LEAST_NOISE = 1e-4  # and its floor


@fused()
def update_noise(
    noise: Tensor, ratio: Tensor, least: Tensor | float, most: float = 1.2, step: Tensor | None = None
) -> Tensor:
    """σ² ← σ²·ratio, between `least` and `most`. A ratio that is not a number gives the most.

    For a residual r whose entries the model gives the precisions w, the ratio is Σ|w·r|²/Σw: what was seen over what
    was expected. With a `step`, it is first kept within about a factor of three, and raised to that power.
    """
    noise = noise * (ratio if step is None else ratio.clamp(0.3, 3) ** step)
    return torch.where(noise < most, noise, most).clamp_min(least)


def update_variance(
    power: Tensor, degrees: Tensor, guess: Tensor | float = 0.0, guess_degrees: Tensor | float = 0.0
) -> Tensor:
    """A prior's variance ← the `power` Σ|x̂|² of the posterior means, over their `degrees` of freedom Σ∂x̂/∂r.

    A `guess` counts as so many further degrees, and decides where the samples say little.
    """
    return (power + guess * guess_degrees) / (degrees + guess_degrees)
