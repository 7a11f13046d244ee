"""The Gaussian posterior of a channel's coefficients, by preconditioned conjugate gradients.

With n = streams·time vectors, coefficients are [frames, antennas, n, delays]. All antennas share one Gram matrix. It is
Toeplitz in the delay, so a step costs FFTs of twice the number of delays, however many subcarriers there are.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from unfold.amp.conjugate_gradients import conjugate_gradients
from unfold.core.records import Record
from unfold.core.tensors import on_host
from unfold.estimators.basis import Basis, over_time
from unfold.estimators.matrices import block_product, shifted_inverse
from unfold.kernels.dispatch import fused, twin

_QUIET = 0.02  # a noise variance, beside the samples' power, above which a rough solution is as good as any
_ROUGH_TOLERANCE = 0.05
_FRESH_GAIN = 500.0  # of the strongest delay's evidence over its prior, in a fresh start
_MOST_GAIN = 2e5  # of the evidence over the prior: beyond it, float32 loses the directions that have none


@dataclass(frozen=True)
class Fit(Record):
    values: Tensor
    image: Tensor  # G·values


@fused(planes=2)
def quadratic_form(values: Tensor, image: Tensor, matched: Tensor, energy: Tensor) -> Tensor:
    """energy − 2·Re(cᴴ·matched) + cᴴ·G·c, for the `values` c and their `image` G·c."""
    return energy[..., None, None] + (values.conj() * (image - 2 * matched)).real.sum((-2, -1), keepdim=True)


@dataclass(frozen=True)
class Evidence(Record):
    """What the samples say of the coefficients: their weighted squared error is the `quadratic_form`."""

    is_white: ClassVar[bool] = True  # whether the antennas' systems are apart
    gram: Tensor  # the spectrum of G along the delay, [frames, n, n, circle]; with `rows`, between those
    diagonal: Tensor  # G between equal delays, [frames, n, n]
    matched: Tensor  # [frames, antennas, n, delays]
    energy: Tensor  # [frames, antennas]
    count: Tensor  # of the samples at one antenna, [frames]
    rows: Tensor | None = None  # from coefficients to the streams' OFDM symbols, where these are fewer

    @property
    def strength(self) -> Tensor:
        """The diagonal of G, [frames, n]."""
        return self.diagonal.diagonal(0, 1, 2).real

    def times(self, values: Tensor) -> Tensor:
        """G·values. If they are padded with zeros, the result is as long, and only its start counts."""
        values = values if self.rows is None else over_time(self.rows, values)
        spectrum = block_product(self.gram, torch.fft.fft(values, self.gram.shape[-1]))
        image = torch.fft.ifft(spectrum, norm="forward")[..., : values.shape[-1]]
        return image if self.rows is None else over_time(self.rows.T, image)

    def squared_error(self, fit: Fit) -> Tensor:
        """[frames, antennas]."""
        return quadratic_form(fit.values, fit.image, self.matched, self.energy)[..., 0, 0]

    def fit_of(self, values: Tensor) -> Fit:
        return Fit(values, self.times(values))


def _as_blocks(column: Tensor) -> Tensor:
    """[frames, streams, streams, m·m, circle] to [frames, streams·m, streams·m, circle]."""
    side = math.isqrt(column.shape[3])
    return column.unflatten(3, (side, side)).transpose(2, 3).flatten(3, 4).flatten(1, 2)


def gather_evidence(
    basis: Basis, time: Tensor, energy: Tensor, symbols: Tensor, weight: Tensor, matched: Tensor
) -> Evidence:
    """For some OFDM symbols, at which the basis has the `time` vectors [symbols, vectors].

    `weight` [frames, symbols, subcarriers] is each element's, `energy` is weight·|samples|², and `matched` is
    weight·symbols*·samples in the shape of a channel. Sums over time and FFTs go in the order that is cheaper.
    """
    length, vectors = time.shape
    products = (symbols.conj() * weight[:, None])[:, :, None] * symbols[:, None]
    rows = None
    if (
        length < vectors
    ):  # as for two DMRS symbols: G is then cheaper between the symbols than between the vectors
        rows = torch.block_diag(*[time] * symbols.shape[1])
        apart = torch.eye(length, dtype=time.dtype, device=time.device).diag_embed().flatten(0, 1)
        column = _as_blocks(over_time(apart, basis.correlation(products)))
        diagonal = over_time(rows.T, over_time(rows.T, column[..., 0]).mT.contiguous()).mT
    else:
        pairs = (time[:, :, None] * time[:, None]).flatten(1).T
        if length <= vectors**2:
            column = _as_blocks(over_time(pairs, basis.correlation(products)))
        else:
            column = _as_blocks(basis.correlation(over_time(pairs, products)))
        diagonal = column[..., 0]
    if length <= vectors:
        projected = over_time(time.T, basis.to_delays(matched))
    else:
        projected = basis.to_delays(over_time(time.T, matched))
    gram = torch.fft.fft(column, norm="forward")
    return Evidence(gram, diagonal, projected.flatten(2, 3), energy.sum((2, 3)), weight.sum((1, 2)), rows)


@dataclass(frozen=True)
class Posterior(Record):
    ridge: Tensor  # the noise variance over each coefficient's variance, [frames, n, delays]
    covariance: Tensor  # each delay's share of the error, over the noise variance, [frames, n, n, delays]
    dof: Tensor  # each coefficient's share of the fit's degrees of freedom, [frames, n, delays]


@fused(planes=2)
def interval_ridge(variances: Tensor, strength: Tensor, noise: Tensor, oversampling: Tensor) -> Tensor:
    """The noise variance over that of a whole resolvable interval, and enough more for float32."""
    gain = (variances * oversampling[:, None, None] / noise[:, None, None, None]).clamp_min(1e-10)
    return (1 + (gain * strength).amax(2, keepdim=True) / _MOST_GAIN) / gain


@fused(planes=1)
def shared_among_delays(
    ridge: Tensor, inverse: Tensor, diagonal: Tensor, oversampling: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a `Posterior` from an interval's, with [streams, vectors] in the place of each n."""
    count = oversampling[:, None, None]
    dof = (1 - ridge * diagonal).clamp_min(0) / count
    return ridge * count, inverse * (count[..., None, None] * count).rsqrt(), dof


def local_posterior(evidence: Evidence, variances: Tensor, noise: Tensor, oversampling: Tensor) -> Posterior:
    """Take each delay as if its neighbours had its `variances` [frames, streams, vectors, delays].

    Then the delays of a resolvable interval act as one, and different intervals do not interact. The result
    preconditions the exact solve, and stands in for its covariance.
    """
    by_stream = variances.shape[1:3]
    ridge = interval_ridge(variances, evidence.strength.view(*variances.shape[:3], 1), noise, oversampling)
    inverse = shifted_inverse(evidence.diagonal, ridge.flatten(1, 2))
    diagonal = inverse.diagonal(0, 1, 2).real.mT.unflatten(1, by_stream)
    inverse = inverse.unflatten(2, by_stream).unflatten(1, by_stream)
    ridge, covariance, dof = shared_among_delays(ridge, inverse, diagonal, oversampling)
    return Posterior(ridge.flatten(1, 2), covariance.flatten(3, 4).flatten(1, 2), dof.flatten(1, 2))


@twin("solver", "solver", applies=lambda evidence, *_: evidence.is_white, composed=True)
def ridge_solution(
    evidence: Evidence, posterior: Posterior, start: Fit, floor: Tensor, enough: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Up to `steps` from `start` towards c = (G + ridge)⁻¹·matched. It gives c and G·c.

    A frame holds still once a step lowers its squared error by less than `enough`, in the mean over the antennas.
    """
    ridge = posterior.ridge[:, None]
    last = conjugate_gradients(
        lambda values: evidence.times(values) + ridge * values,
        evidence.matched - start.image - ridge * start.values,
        steps,
        start=start.values,
        preconditioner=lambda residual: block_product(posterior.covariance, residual),
        axes=2 if evidence.is_white else 3,
        floor=floor,
        longest_step=100,
        unfinished=lambda _, decrease: decrease.mean(1, keepdim=True) > enough,
    )
    return last.solution, evidence.matched - last.residual - ridge * last.solution


@fused(planes=2)
def stopping_rule(
    energy: Tensor, dof: Tensor, noise: Tensor, fine: float, rough: float
) -> tuple[Tensor, Tensor]:
    """Where rounding takes over; and the decrease that is `fine` or `rough` times the noise, a degree of freedom."""
    tolerance = torch.where(noise < _QUIET, fine, rough) * noise
    return 1e-14 * energy[..., None, None] + 1e-20, (tolerance * dof.sum((1, 2)))[:, None, None, None]


def solve(
    evidence: Evidence, posterior: Posterior, start: Fit, noise: Tensor, tolerance: float, steps: int
) -> Fit:
    """The posterior mean, from `start`. The `tolerance` of the `stopping_rule` holds where the `noise` is low."""
    floor, enough = stopping_rule(evidence.energy, posterior.dof, noise, tolerance, _ROUGH_TOLERANCE)
    return Fit(*ridge_solution(evidence, posterior, start, floor, enough, steps))


def fresh_start(evidence: Evidence, old: Fit, variances: Tensor, noise: Tensor, oversampling: Tensor) -> Fit:
    """A start for `solve`, in place of `old`, that extends beyond the pilots as the prior would.

    Where noise is low, `solve` hardly moves in the directions that the samples do not see, and so keeps what an
    earlier profile put there. This solves from zero, with the noise raised to where those directions count.
    """
    quiet = noise < _QUIET
    if on_host(quiet) and not quiet.any():
        return old
    gains = variances * oversampling[:, None, None] * evidence.strength.view(*variances.shape[:3], 1)
    noise = torch.maximum(noise, gains.amax((1, 2, 3)) / _FRESH_GAIN)
    posterior = local_posterior(evidence, variances, noise, oversampling)
    floor, enough = stopping_rule(evidence.energy, posterior.dof, noise, 0.003, 0.003)
    zeros = torch.zeros_like(old.values)
    return Fit(*ridge_solution(evidence, posterior, Fit(zeros, zeros), floor, enough, 16)).unless(~quiet, old)
