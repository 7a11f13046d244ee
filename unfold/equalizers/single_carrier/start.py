"""A first estimate of a block's taps, from the symbols that are known or nearly so."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.amp.conjugate_gradients import conjugate_gradients
from unfold.core.tensors import energy, power
from unfold.equalizers.single_carrier.blocks import pooled
from unfold.frames.blocks import BlockFormat

_STEPS = 6
_LEAST_INTERFERENCE = (
    0.02  # keeps a few clean samples from outweighing all others, which would slow the steps
)
_TAIL = 0.01  # the power of the first tap outside a frame's delays, beside one inside


def delay_profile(frame: BlockFormat) -> NDArray:
    """The taps' powers that a format alone suggests: equal up to its `max_delay`, with a pulse's tails around."""
    delays = np.arange(frame.taps) - frame.lead
    outside = np.maximum(-delays, delays - np.ceil(frame.max_delay))
    profile = np.where(outside > 0, _TAIL / np.maximum(outside, 1) ** 2, 1)
    return profile / profile.sum()


def linear_taps(
    samples: Tensor, block: Tensor, variances: Tensor, noise: Tensor, profile: Tensor, sharing: int = 1
) -> tuple[Tensor, Tensor]:
    """LMMSE taps [rows, ..., L] and the sum of their error variances, by conjugate gradients with FFTs.

    `samples` and the soft `block` are in the time domain. What the symbols' `variances` add to each sample counts as
    noise there, so samples that only pilots reach count most. Each run of `sharing` rows has one channel.
    """
    size = samples.shape[-1]
    interference = torch.fft.irfft(torch.fft.rfft(variances) * torch.fft.rfft(profile, size), size)
    weight = 1 / (noise + interference.clamp_min(_LEAST_INTERFERENCE))
    diagonal = torch.fft.irfft(torch.fft.rfft(weight) * torch.fft.rfft(power(block)).conj(), size)
    ridge = 1 / profile.clamp_min(1e-12)
    errors = 1 / (pooled(diagonal[..., : len(profile)], sharing).clamp_min(0) + ridge)
    symbols = torch.fft.fft(block)

    def adjoint(values: Tensor) -> Tensor:
        return pooled(
            torch.fft.ifft(torch.fft.fft(values * weight) * symbols.conj())[..., : len(profile)], sharing
        )

    def normal(taps: Tensor) -> Tensor:
        return adjoint(torch.fft.ifft(torch.fft.fft(taps, size) * symbols)) + taps * ridge

    last = conjugate_gradients(
        normal, adjoint(samples), _STEPS, preconditioner=lambda left: left * errors, floor=1e-20
    )
    return last.solution, errors.sum(-1, keepdim=True) + energy(last.residual * errors)
