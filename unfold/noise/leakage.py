"""Cancelling the leakage between subcarriers of a channel that changes within an OFDM symbol."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.core.learnables import Gain
from unfold.core.tensors import constant, on_host, power
from unfold.frames.grid import ResourceGrid
from unfold.noise.canceller import Canceller
from unfold.noise.coloured import product

_NEIGHBOURS = 5  # symbols, through which a polynomial gives the slope


def _derivative(sent: NDArray) -> NDArray:
    """The matrix [symbols, symbols] from a gain to its slope, in the symbols where a stream has `sent`."""
    matrix = np.zeros((len(sent), len(sent)))
    times = np.flatnonzero(sent)
    for time in times if len(times) > 1 else ():
        near = times[np.argsort(abs(times - time), kind="stable")[:_NEIGHBOURS]]
        matrix[time, near] = np.linalg.inv(np.vander(near - time, increasing=True))[1]
    return matrix


class LeakageCanceller(Canceller):
    """Takes the channel as linear in time within a symbol: the leakage is c·FFT(ramp·IFFT(x̄·dĥ/dt)).

    Each stream's c is fitted. It comes out as the FFT's share of a symbol, or as 0 where nothing leaks.
    """

    def __init__(self, grid: ResourceGrid) -> None:
        super().__init__(grid, grid.fft_size)
        self.derivative = constant(np.stack([_derivative(own) for own in grid.used.any(2)]))
        self.ramp = constant((np.arange(self.size) + 0.5) / self.size - 0.5)
        self.least = Gain("variance", 0.02)  # the share of the residual's power that is worth cancelling
        self.threshold = Gain("variance", 6.0)

    def forward(
        self, residual: Tensor, gains: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
    ) -> Tensor | None:
        slopes = self.derivative @ torch.view_as_real(gains).flatten(-2)
        sources = torch.view_as_complex(slopes.unflatten(-1, (-1, 2))) * mean[:, None]
        share = power(sources).sum((1, 2, 3, 4)) / (12 * power(residual).sum((1, 2, 3)) + 1e-12)
        need = (share / self.least() - 1).clamp(0, 1)
        if on_host(need) and not need.any():
            return None
        terms = self.to_subcarriers(self.to_time(sources) * self.ramp)
        weighted = product(precision, residual)
        gram = (terms.conj() * product(precision, terms)).sum((1, 3, 4))[..., None, None]
        matched = (terms.conj() * weighted[:, :, None]).sum((1, 3, 4))[..., None]
        fit = self.significant_fit(gram, matched, residual, weighted, self.threshold())
        return (terms * (need[:, None, None] * fit)[:, None, :, :, None]).sum(2)
