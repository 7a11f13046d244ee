"""The fixed bases in which a grid's channel is estimated: delays by FFT, and a few shapes over time."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, special
from torch import Tensor, nn

from unfold.core.tensors import constant, pick
from unfold.frames.grid import ResourceGrid

_OVERSAMPLING = 2.0  # delays in each resolvable interval
_WIDE, _WIDE_OVERSAMPLING = 800, 1.6  # from so many subcarriers on, the margins are wide enough for fewer
_FEWEST_DELAYS = 16
_MARGIN = 0.08  # of the longest delay, on both sides
_EXTRA_DELAYS = 4  # on both sides, which a ray between two delays needs
_LEAST_SHARE = 3e-6  # of the power, for a shape over time to be kept
MOST_SHAPES = 10


def _fast_size(least: float) -> int:
    """Long FFTs are fastest with many factors of two."""
    step = 1 if least < 256 else 32
    return step * fft.next_fast_len(math.ceil(least / step), real=True)


def usual_doppler(symbols: int) -> float:
    """In cycles a symbol: 0.03, which is 840 Hz at a spacing of 30 kHz, but at most one cycle a frame."""
    return min(0.03, 1 / symbols)


def time_shapes(times: NDArray, max_doppler: float) -> tuple[NDArray, NDArray]:
    """Shapes [times, shapes] at unit mean square, and their shares of the power.

    They span the leading eigenvectors of Jakes' covariance, averaged over shifts up to `max_doppler`. Within that
    span they follow a constant, a slope, a parabola and so on, so that a slow channel needs only the first few.
    """
    if max_doppler == 0 or len(times) == 1:
        return np.ones((len(times), 1)), np.ones(1)
    angle = np.maximum(2 * math.pi * max_doppler * abs(times[:, None] - times), 1e-9)
    values, vectors = np.linalg.eigh(special.itj0y0(angle)[0] / angle)
    count = min(int((values > _LEAST_SHARE * values.sum()).sum()), MOST_SHAPES)
    powers = np.polynomial.legendre.legvander(2 * (times - times[0]) / np.ptp(times) - 1, count - 1)
    turn = np.linalg.qr(vectors[:, -count:].T @ powers)[0]
    return vectors[:, -count:] @ turn * len(times) ** 0.5, values[-count:] @ turn**2 / values.sum()


def has_few_pilots(grid: ResourceGrid, speed: float) -> bool:
    """Whether the pilots leave much of some stream's channel open, if it turns by `speed` cycles a symbol."""
    marks = grid.pilots != 0
    for own, used in zip(marks, grid.used, strict=True):
        gaps = abs(np.flatnonzero(used.any(1))[:, None] - np.flatnonzero(own.any(1))).min(1)
        unknowns = 3 + grid.max_delay * (np.ptp(grid.bins[used.any(0)]) + 1) / grid.fft_size
        unknowns *= marks[:, own].sum(0).mean()  # of all streams that share its pilots' elements
        if gaps.max() * speed > 0.18 or own.any(0).sum() < unknowns or own.sum() < 3 * unknowns:
            return True
    return False


class Basis(nn.Module):
    """H[t, k] = Σ c[b, d]·shapes[t, b]·exp(−j2π·bin[k]·d/size), over the delays d of an oversampled grid.

    Coefficients are [..., shapes, delays]. `crowding` [streams] is how many delays share a resolvable interval.
    `still` [shapes, delays] marks those of a channel that does not move, and has no path outside the prefix.
    """

    def __init__(self, grid: ResourceGrid, max_doppler: float) -> None:
        super().__init__()
        used = np.asarray(grid.used.any(1))
        first, last = grid.bins[used.any(0)].min(), grid.bins[used.any(0)].max()
        span, window = last - first + 1, max(grid.max_delay, 0.5) / grid.fft_size
        oversampling = _OVERSAMPLING if span < _WIDE else _WIDE_OVERSAMPLING
        wanted = max(oversampling * span, min(_FEWEST_DELAYS / window, 8 * span), np.ptp(grid.bins) + 1)
        self.size = _fast_size(wanted)
        lead = math.ceil(_MARGIN * window * self.size) + _EXTRA_DELAYS
        lags = np.arange(-lead, math.ceil(window * self.size) + lead + 1)[: self.size]
        self.delays, self.circle = len(lags), max(32, 1 << (2 * len(lags) - 2).bit_length())
        self.lags, self.columns = constant(lags % self.size), constant(grid.bins - grid.bins.min())
        self.adjacent = bool((np.diff(grid.bins) == 1).all())
        gaps = (np.arange(self.circle) + self.circle // 2) % self.circle - self.circle // 2
        self.gaps = constant(gaps % self.size)
        inside = (lags >= 0) & (lags <= window * self.size + 1)
        self.start = constant(np.where(inside, 1.0, 0.2) / np.where(inside, 1.0, 0.2).sum())

        crowding = np.array([self.size / (np.ptp(grid.bins[own]) + 1) for own in used]).clip(1, self.delays)
        steps = np.arange(-math.ceil(crowding.max()) + 1, math.ceil(crowding.max()))
        kernels = np.sinc(steps / crowding[:, None]).clip(0) ** 4 * (abs(steps) < crowding[:, None])
        self.crowding, self.kernels = constant(crowding), constant(kernels / kernels.sum(1, keepdims=True))

        times = np.flatnonzero(grid.used.any((0, 2)))
        own, shares = time_shapes(times, max_doppler)
        shapes = np.zeros((grid.symbols, len(shares)))
        shapes[times] = own
        self.shapes, self.shares = constant(shapes), constant(shares)
        self.orders = constant(np.arange(float(len(shares))))
        in_prefix = (lags >= 0) & (lags < grid.max_delay / grid.fft_size * self.size + 1)
        self.still = constant(np.outer(np.arange(len(shares)) == 0, in_prefix).clip(1e-9))

    def _transform(self, values: Tensor) -> Tensor:
        if not self.adjacent:
            values = values.new_zeros(*values.shape[:-1], self.size).index_copy(-1, self.columns, values)
        return torch.fft.ifft(values, self.size, norm="forward")

    def to_delays(self, values: Tensor) -> Tensor:
        """The adjoint of `to_subcarriers`: [..., subcarriers] to [..., delays]."""
        return pick(self._transform(values), self.lags)

    def to_subcarriers(self, values: Tensor) -> Tensor:
        spectrum = torch.fft.fft(
            values.new_zeros(*values.shape[:-1], self.size).index_copy(-1, self.lags, values)
        )
        return spectrum[..., : len(self.columns)] if self.adjacent else pick(spectrum, self.columns)

    def correlation(self, weights: Tensor) -> Tensor:
        """The first column of a circulant matrix that holds the Toeplitz Gram matrix of weights [..., subcarriers]."""
        return pick(self._transform(weights), self.gaps)


def smooth(values: Tensor, kernels: Tensor) -> Tensor:
    """Average [frames, streams, delays] over each stream's resolvable interval, by a basis's `kernels`."""
    half = kernels.shape[1] // 2
    windows = nn.functional.pad(values, (half, half)).unfold(-1, values.shape[-1], 1)
    return (windows * kernels[..., None]).sum(-2)


def over_time(shapes: Tensor, values: Tensor) -> Tensor:
    """A real matrix [m, n] times complex values [..., n, k]."""
    pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return torch.view_as_complex((shapes @ pairs).unflatten(-1, (-1, 2)))
