"""Cancelling the distortion of each stream's transmit amplifier."""

import torch
from torch import Tensor

from unfold.channels.radio import to_bins
from unfold.core.learnables import Gain
from unfold.core.tensors import constant, on_host, power
from unfold.frames.grid import ResourceGrid
from unfold.noise.canceller import Canceller
from unfold.noise.coloured import product


class DistortionCanceller(Canceller):
    """Fits Σ c·z·exp(−a·|z|²) for a few a, where z is a stream's signal in time, at unit power. Unlike a polynomial's
    terms these stay bounded. Their means under the soft symbols z ~ CN(z̄, v), less the linear part that ĥ holds, are

        z̄·(exp(−a·|z̄|²/(1 + a·v))/(1 + a·v)² − 1/(1 + a)²)

    What a radio that clips at the FFT's own rate folds into the band has coefficients of its own.
    """

    def __init__(self, grid: ResourceGrid) -> None:
        super().__init__(grid, 2 * grid.fft_size)
        self.with_aliases = constant(torch.cat([self.bins, (self.bins + grid.fft_size) % self.size]))
        self.rows = constant(grid.used.any(2).sum(1)[:, None, None], torch.get_default_dtype())
        self.gentle = Gain("variance", 0.2)  # the two values of a
        self.steep = Gain("variance", 1.0)
        self.threshold = Gain("variance", 10.0)

    def _terms(self, mean: Tensor, variance: Tensor) -> Tensor:
        """[frames, streams, terms, symbols, subcarriers]."""
        energy = (power(mean) + variance).sum((2, 3), keepdim=True) / self.rows + 1e-12
        signal = self.to_time(mean)[:, :, None]
        powers = power(signal) * (self.size / energy)[:, :, None]
        a = torch.stack([self.gentle(), self.steep()])[:, None, None]
        spread = 1 + a * (variance.sum(3, keepdim=True) / energy)[:, :, None]
        gain = torch.exp(-(a / spread * powers).clamp_max(30)) / spread.square() - 1 / (1 + a).square()
        spectra = to_bins(signal * gain, self.with_aliases)
        return spectra.unflatten(4, (2, -1)).transpose(3, 4).flatten(2, 3) * self.used

    def forward(
        self, residual: Tensor, gains: Tensor, mean: Tensor, variance: Tensor, precision: Tensor
    ) -> Tensor | None:
        terms = self._terms(mean, variance)
        weighted = product(precision, residual)
        strength = (gains.conj() * product(precision, gains)).real.sum(1)
        gram = (terms.conj() * strength[:, :, None]).flatten(3) @ terms.flatten(3).mT
        matched = (terms.conj() * (gains.conj() * weighted[:, :, None]).sum(1)[:, :, None]).sum((3, 4))
        fit = self.significant_fit(gram, matched, residual, weighted, self.threshold())
        if on_host(fit) and not fit.any():
            return None
        return (gains * (terms * fit[..., None, None]).sum(2)[:, None]).sum(2)
