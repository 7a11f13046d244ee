"""The scalar channel that state evolution follows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.amp.outputs import Output
from unfold.amp.priors import mixture_moments


@dataclass(frozen=True)
class Limit:
    """An infinitely large problem, whose prior is a mixture [components, N or 1] of zero-mean Gaussians."""

    weights: Tensor
    variances: Tensor
    output: Output
    noise: float
    row_energy: float  # E|z|²/E|x|²
    is_complex: bool

    @property
    def power(self) -> float:
        """E|x|²."""
        return float((self.weights * self.variances).sum(0).mean())

    def output_noise(self, variance: float) -> float:
        """The variance of the Gaussian noise that the output is worth, when z is known to within `variance`."""
        power = self.row_energy * self.power
        noise = max(self.noise, 1e-30 * power)
        return self.output.expected_noise(power, variance, noise, self.is_complex)

    def error(self, variance: float) -> float:
        """The least mean squared error of x seen in Gaussian noise, by the trapezoid rule in log |r|²."""
        half = 1.0 if self.is_complex else 0.5
        powers = torch.arange(-16 / half, math.log(40 / half), 0.025, dtype=torch.float64).exp()[:, None]
        density = powers**half * (-half * powers).exp()
        noise = torch.full_like(powers, variance)
        total = 0.0
        for weights, variances in zip(self.weights.split(256, 1), self.variances.split(256, 1), strict=True):
            for weight, spread in zip(weights, variances + variance, strict=True):
                errors = mixture_moments(powers * spread, noise, weights.log(), variances, self.is_complex)[1]
                total += float((weight * density * errors).sum())
        return total / float(density.sum()) / self.weights.shape[1]
