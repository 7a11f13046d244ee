"""A channel that changes within a block: y[n] = Σₖ bₖ[n]·(cₖ ⊛ x)[n], with cosines bₖ of unit mean square.

Values of an antenna are [rows, antennas, ...], and those of the symbols [rows, 1, ...]. Blocks are in the time domain.
"""

import math

import torch
from torch import Tensor, nn

from unfold.core.tensors import add_scaled, constant, power, scale

_MOMENTS = 4  # places in a block at which the detector looks at the channel's spectrum


def cosines(count: int, length: int) -> Tensor:
    """[count, length]. They are the eigenvectors of a random walk, and come near those of any slow fading."""
    order = torch.arange(count, dtype=torch.float64)[:, None]
    return (math.pi * order * (torch.arange(length) + 0.5) / length).cos() * (1 + order.clamp_max(1)).sqrt()


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).real.sum(-1, keepdim=True)


class MovingChannel(nn.Module):
    """Its functions take the `gains` Cₖ, which are the DFTs of the coefficients, [rows, antennas, shapes, M]."""

    def __init__(self, shapes: int, length: int, steps: int = 2) -> None:
        super().__init__()
        self.steps, self.shapes = steps, constant(cosines(shapes, length))
        self.moments = constant(cosines(shapes, max(shapes, _MOMENTS)))

    def forward(self, gains: Tensor, spectrum: Tensor) -> Tensor:
        """The samples that a block's unitary `spectrum` gives."""
        return (torch.fft.ifft(gains * spectrum[:, :, None], norm="ortho") * self.shapes).sum(2)

    def weighed(self, samples: Tensor) -> Tensor:
        """The unitary spectra of the samples under each shape, [rows, antennas, shapes, M]."""
        return torch.fft.fft(samples[:, :, None] * self.shapes, norm="ortho")

    def adjoint(self, gains: Tensor, samples: Tensor) -> Tensor:
        return (gains.conj() * self.weighed(samples)).sum((1, 2))[:, None]

    def detect(
        self, gains: Tensor, residual: Tensor, symbols: Tensor, variance: Tensor, trust: Tensor
    ) -> tuple[Tensor, Tensor]:
        """LMMSE for a block with the prior spectrum X̃ and variance ṽ, less that prior: q̂/ν^q and 1/ν^q.

        `residual` is y − H·x̃, and `trust` each antenna's precision. With G = Σ trust·HᴴH, conjugate gradients solve
        (ṽ·G + 1)·z = Σ trust·Hᴴ·residual. The precision comes from the spectra that the channel has at a few moments.
        """
        local = (power(self.moments.T.to(gains.dtype) @ gains) * trust[..., None]).sum(1, keepdim=True)
        weight = 1 / (1 + local * variance[..., None])
        share, kept = ((weight * local).mean((2, 3))[..., None], weight.mean((2, 3))[..., None])
        guess = 1 / (1 + local.mean(2) * variance)
        left = self.adjoint(gains, scale(residual, trust))
        solution, direction = torch.zeros_like(left), left * guess
        size = _inner(left, direction)
        for _ in range(self.steps):
            image = add_scaled(direction, self.adjoint(gains, scale(self(gains, direction), trust)), variance)
            step = size / _inner(direction, image).clamp_min(1e-30)
            solution, left = add_scaled(solution, direction, step), add_scaled(left, image, -step)
            before, size = size, _inner(left, left * guess)
            direction = add_scaled(left * guess, direction, size / before.clamp_min(1e-30))
        block = torch.fft.ifft(add_scaled(solution + left * guess, symbols, share), norm="ortho")
        return scale(block, 1 / kept), share / kept
