"""A channel that changes within a block, as a basis expansion: y[n] = Σₖ bₖ[n]·(cₖ ⊛ x)[n], with cosines bₖ."""

import math

import torch
from torch import Tensor, nn

from unfold.amp.conjugate_gradients import conjugate_gradients
from unfold.core.tensors import add_scaled, constant, power, scale
from unfold.equalizers.single_carrier.blocks import block_of, spectrum_of

_MOMENTS = 4  # places in a block at which the detector looks at the channel's spectrum


def cosines(count: int, length: int) -> Tensor:
    """[count, length], of unit mean square. They are the eigenvectors of a random walk, and near any slow fading's."""
    order = torch.arange(count, dtype=torch.float64)[:, None]
    return (math.pi * order * (torch.arange(length) + 0.5) / length).cos() * (1 + order.clamp_max(1)).sqrt()


class MovingChannel(nn.Module):
    """Its functions take the `gains` Cₖ, which are the DFTs of the coefficients, [rows, antennas, cosines, M]."""

    def __init__(self, count: int, length: int, steps: int = 2) -> None:
        super().__init__()
        self.steps = steps
        self.basis = constant(cosines(count, length))
        self.moments = constant(cosines(count, max(count, _MOMENTS)))

    def forward(self, gains: Tensor, spectrum: Tensor) -> Tensor:
        """The samples that a block's unitary `spectrum` gives."""
        return (block_of(gains * spectrum[:, :, None]) * self.basis).sum(2)

    def projected(self, samples: Tensor) -> Tensor:
        """The unitary spectra of the samples under each cosine, [rows, antennas, cosines, M]."""
        return spectrum_of(samples[:, :, None] * self.basis)

    def detect(
        self, gains: Tensor, residual: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`lmmse_step` for a block with the prior spectrum X̃ and variance ṽ: q̂/ν^q in the time domain, and 1/ν^q.

        `residual` is y − H·x̃. With G = ΣHᴴH/σ² over the antennas, conjugate gradients solve
        (ṽ·G + 1)·z = ΣHᴴ·residual/σ². The precision comes from the spectra that the channel has at a few moments.
        """

        def matched(samples: Tensor) -> Tensor:
            return (gains.conj() * self.projected(scale(samples, 1 / noise))).sum((1, 2))[:, None]

        strength = (power(self.moments.T.to(gains.dtype) @ gains) / noise[..., None]).sum(1, keepdim=True)
        weight = 1 / (1 + strength * variance[..., None])
        mean_weight = weight.mean((2, 3))[..., None]
        precision = (weight * strength).mean((2, 3))[..., None] / mean_weight
        inverse = 1 / (1 + strength.mean(2) * variance)  # exact for a channel that holds still
        last = conjugate_gradients(
            lambda z: add_scaled(z, matched(self(gains, z)), variance),
            matched(residual),
            self.steps,
            preconditioner=lambda left: left * inverse,
        )
        z = last.solution + last.residual * inverse
        return block_of(add_scaled(scale(z, 1 / mean_weight), symbols, precision)), precision


class CoefficientMap:
    """The map from the coefficients [rows, antennas, cosines·L] to the samples, for the spectrum X of a block."""

    def __init__(self, channel: MovingChannel, x: Tensor, taps: int) -> None:
        self.channel = channel
        self.x = x
        self.taps = taps
        self.entry_power = power(x).mean(-1, keepdim=True).clamp_min(1e-20)

    def gains(self, coefficients: Tensor) -> Tensor:
        return torch.fft.fft(coefficients.unflatten(-1, (-1, self.taps)), self.x.shape[-1])

    def forward(self, coefficients: Tensor) -> Tensor:
        return self.channel(self.gains(coefficients), self.x)

    def adjoint(self, samples: Tensor) -> Tensor:
        matched = torch.fft.ifft(self.channel.projected(samples) * self.x[:, :, None].conj(), norm="forward")
        return matched[..., : self.taps].flatten(2)
