"""Pulse shapes, with time in symbols."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

PULSE_REACH = 8  # symbols on each side of its peak that a pulse is followed for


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


def pulse_responses(
    paths: NDArray, step: float, roll_off: float, oversampling: int = 1
) -> NDArray[np.complex64]:
    """A raised cosine along `paths` [rows, count] that are `step` symbols apart, from `PULSE_REACH` symbols early."""
    delays = np.arange(paths.shape[1])[:, None] * step + PULSE_REACH
    places = np.floor(delays * oversampling) + np.arange(
        1 - PULSE_REACH * oversampling, 1 + PULSE_REACH * oversampling
    )
    pulses = raised_cosine(torch.from_numpy(places / oversampling - delays), roll_off).float().numpy()
    rows = np.repeat(np.arange(len(places)), places.shape[1])
    matrix = sparse.csr_array((pulses.ravel(), (places.ravel().astype(int), rows)))
    return np.ascontiguousarray((matrix @ paths.T.astype(np.complex64)).T)
