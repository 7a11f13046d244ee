"""Pulse shapes, with time in symbols."""

import math

import torch
from torch import Tensor


def raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """sinc(t)·cos(πβt)/(1 − (2βt)²), written as a sum of sincs so that it has no 0/0."""
    return (
        math.pi
        / 4
        * torch.sinc(time)
        * (torch.sinc(roll_off * time + 0.5) + torch.sinc(roll_off * time - 0.5))
    )


def root_raised_cosine(roll_off: float, oversampling: int, reach: int) -> Tensor:
    """Unit-energy filter taps over ±`reach` symbols, from the square root of the raised cosine's spectrum."""
    frequency = torch.fft.rfftfreq(256 * reach * oversampling, 1 / oversampling, dtype=torch.float64)
    slope = ((frequency - 0.5) / max(roll_off, 1e-6) + 0.5).clamp(0, 1)
    taps = torch.fft.irfft(torch.cos(math.pi / 2 * slope)).roll(reach * oversampling)[
        : 2 * reach * oversampling + 1
    ]
    return (taps / taps.norm()).float()
