"""A first estimate of a block's taps, from the symbols that are known or nearly so."""

import torch
from torch import Tensor

from unfold.core.tensors import add_scaled, energy, power

_STEPS = 6
_LEAST_SPREAD = 0.02  # keeps a few clean samples from outweighing all others, which would slow the steps


def _correlate(first: Tensor, second: Tensor, length: int) -> Tensor:
    """Σₜ first[t]·second[t − l] for real blocks, at the first `length` lags."""
    product = torch.fft.rfft(first) * torch.fft.rfft(second).conj()
    return torch.fft.irfft(product, first.shape[-1])[:, :length]


def linear_taps(
    samples: Tensor, block: Tensor, doubt: Tensor, noise: Tensor, profile: Tensor
) -> tuple[Tensor, Tensor]:
    """LMMSE taps [rows, L] and the sum of their error variances [rows, 1], by conjugate gradients with FFTs.

    `samples` and the soft `block` are [rows, M], in the time domain. `doubt` [rows, M] holds the symbols'
    variances: what they add to each sample counts as noise there, so samples that only pilots reach count most.
    """
    size, length = samples.shape[-1], len(profile)
    spread = torch.fft.irfft(torch.fft.rfft(doubt) * torch.fft.rfft(profile, size), size)
    weight = 1 / (noise + spread.clamp_min(_LEAST_SPREAD))
    ridge = 1 / profile.clamp_min(1e-12)
    variances = 1 / (_correlate(weight, power(block), length).clamp_min(0) + ridge)
    taps, residual = ridge_taps(samples, block, weight, ridge, variances)
    return taps, variances.sum(-1, keepdim=True) + energy(residual * variances)


def ridge_taps(
    samples: Tensor, block: Tensor, weight: Tensor, ridge: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    """Taps h that lower Σ weight·|samples − block ⊛ h|² + Σ ridge·|h|², and the normal equations' residual.

    `variances` precondition the steps.
    """
    size = samples.shape[-1]
    length = len(ridge)
    symbols = torch.fft.fft(block)

    def adjoint(values: Tensor) -> Tensor:
        return torch.fft.ifft(torch.fft.fft(values * weight) * symbols.conj())[:, :length]

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return (first.conj() * second).real.sum(-1, keepdim=True)

    residual = adjoint(samples)
    taps, direction = torch.zeros_like(residual), residual * variances
    size_now = inner(residual, direction)
    for _ in range(_STEPS):
        image = adjoint(torch.fft.ifft(torch.fft.fft(direction, size) * symbols)) + direction * ridge
        step = size_now / inner(direction, image).clamp_min(1e-20)
        taps, residual = add_scaled(taps, direction, step), add_scaled(residual, image, -step)
        before, size_now = size_now, inner(residual, residual * variances)
        direction = add_scaled(residual * variances, direction, size_now / before.clamp_min(1e-20))
    return taps, residual
