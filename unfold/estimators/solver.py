"""The Bayesian linear estimate of a channel's coefficients, by preconditioned conjugate gradients.

With n = streams·shapes, coefficients are [frames, antennas, n, delays]. All antennas share one Gram matrix. It is
Toeplitz in the delay, so a step costs FFTs of twice the number of delays, however many subcarriers there are.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.convergence import repeat
from unfold.core.records import Record
from unfold.core.tensors import is_traced, on_host
from unfold.estimators import descent
from unfold.estimators.basis import Basis, over_time
from unfold.estimators.matrices import block_product, shifted_inverse
from unfold.kernels.dispatch import fused, load_kernel, use_kernel, use_triton

_FRESH_GAIN = 500.0  # of the strongest delay's evidence over its prior, in a fresh start
QUIET = 0.02  # a noise variance, beside the samples' power, above which a rough solution is as good as any
_MOST_GAIN = 2e5  # of the evidence over the prior: beyond it, float32 loses the directions that have none


@fused(planes=2)
def _squared_error(values: Tensor, image: Tensor, matched: Tensor, energy: Tensor) -> Tensor:
    return energy[..., None, None] + descent.inner(values, image - 2 * matched)


@dataclass(frozen=True)
class Evidence(Record):
    """What the samples say of the coefficients c: the weighted squared error is energy − 2·Re(cᴴ·matched) + cᴴ·G·c."""

    gram: Tensor  # the spectrum of G along the delay, [frames, n, n, circle]; with `rows`, between those
    diagonal: Tensor  # G between equal delays, [frames, n, n]
    matched: Tensor  # [frames, antennas, n, delays]
    energy: Tensor  # [frames, antennas]
    rows: Tensor | None = None  # from coefficients to the streams' OFDM symbols, where these are fewer

    def times(self, values: Tensor) -> Tensor:
        """G·values. If they are padded with zeros, the result is as long, and only its start counts."""
        values = values if self.rows is None else over_time(self.rows, values)
        spectrum = block_product(self.gram, torch.fft.fft(values, self.gram.shape[-1]))
        image = torch.fft.ifft(spectrum, norm="forward")[..., : values.shape[-1]]
        return image if self.rows is None else over_time(self.rows.T, image)

    def misfit(self, fit: "Fit") -> Tensor:
        """The weighted squared error, [frames, antennas]."""
        return _squared_error(fit.values, fit.image, self.matched, self.energy)[..., 0, 0]

    def fit_of(self, values: Tensor) -> "Fit":
        return Fit(values, self.times(values))


@dataclass(frozen=True)
class Fit(Record):
    values: Tensor
    image: Tensor  # G·values


def _blocks(column: Tensor) -> Tensor:
    """[frames, streams, streams, m·m, circle] to [frames, streams·m, streams·m, circle]."""
    side = math.isqrt(column.shape[3])
    return column.unflatten(3, (side, side)).transpose(2, 3).flatten(3, 4).flatten(1, 2)


@fused(planes=1)
def _products(symbols: Tensor, weight: Tensor) -> Tensor:
    return (symbols.conj() * weight[:, None])[:, :, None] * symbols[:, None]


def gather_evidence(
    basis: Basis, shapes: Tensor, energy: Tensor, symbols: Tensor, weight: Tensor, matched: Tensor
) -> Evidence:
    """For some OFDM symbols, at which the basis has the `shapes` [symbols, shapes].

    `weight` [frames, symbols, subcarriers] is each element's, `energy` is weight·|samples|², and `matched` is
    weight·symbols*·samples in the shape of a channel.
    """
    streams, count = symbols.shape[1], shapes.shape[1]
    products = _products(symbols, weight)
    pairs = (shapes[:, :, None] * shapes[:, None]).flatten(1).T
    rows = None
    if (
        len(shapes) < count
    ):  # as for two DMRS symbols: G is then cheaper between the symbols than between the shapes
        apart = torch.eye(len(shapes), dtype=shapes.dtype, device=shapes.device).diag_embed().flatten(0, 1)
        column, rows = (
            _blocks(over_time(apart, basis.correlation(products))),
            torch.block_diag(*[shapes] * streams),
        )
        diagonal = over_time(rows.T, over_time(rows.T, column[..., 0]).mT.contiguous()).mT
    else:
        if len(shapes) <= len(pairs):  # whichever order takes fewer long FFTs
            column = _blocks(over_time(pairs, basis.correlation(products)))
        else:
            column = _blocks(basis.correlation(over_time(pairs, products)))
        diagonal = column[..., 0]
    if len(shapes) <= count:
        projected = over_time(shapes.T, basis.to_delays(matched))
    else:
        projected = basis.to_delays(over_time(shapes.T, matched))
    return Evidence(
        torch.fft.fft(column, norm="forward"), diagonal, projected.flatten(2, 3), energy.sum((2, 3)), rows
    )


@dataclass(frozen=True)
class Posterior(Record):
    """`covariance` [frames, n, n, delays] is each delay's share of the error, over the noise variance."""

    ridge: Tensor  # the noise variance over each coefficient's variance, [frames, n, delays]
    covariance: Tensor
    freedom: Tensor  # each coefficient's share of the fit's degrees of freedom, [frames, n, delays]


@fused(planes=2)
def _local_ridge(variances: Tensor, strength: Tensor, noise: Tensor, crowding: Tensor) -> Tensor:
    gain = variances * crowding[:, None, None] / noise[:, None, None, None]
    return (1 + (gain * strength).amax(2, keepdim=True) / _MOST_GAIN) / gain


@fused(planes=1)
def _shares(ridge: Tensor, own: Tensor, inverse: Tensor, crowding: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a `Posterior`, with [streams, shapes] in the place of each n. `own` is the inverse's diagonal."""
    crowd = crowding[:, None, None]
    freedom = (1 - ridge * own).clamp_min(0) / crowd
    return ridge * crowd, inverse * (crowd[..., None, None] * crowd).rsqrt(), freedom


def local_posterior(evidence: Evidence, variances: Tensor, noise: Tensor, crowding: Tensor) -> Posterior:
    """Take each delay as if its neighbours had its `variances` [frames, streams, shapes, delays].

    Then `crowding` delays act as one, and different intervals do not interact. The result preconditions the
    exact solve, and stands in for its covariance.
    """
    strength = evidence.diagonal.diagonal(0, 1, 2).real.view(*variances.shape[:3], 1)
    ridge, pair = _local_ridge(variances, strength, noise, crowding), variances.shape[1:3]
    inverse = shifted_inverse(evidence.diagonal, ridge.flatten(1, 2))
    own = inverse.diagonal(0, 1, 2).real.mT.unflatten(1, pair)
    ridge, covariance, freedom = _shares(ridge, own, inverse.unflatten(2, pair).unflatten(1, pair), crowding)
    return Posterior(ridge.flatten(1, 2), covariance.flatten(3, 4).flatten(1, 2), freedom.flatten(1, 2))


@dataclass(frozen=True)
class Descent(Record):
    values: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    moving: Tensor


def _solve_in_whole_steps(
    evidence: Evidence, posterior: Posterior, start: Fit, tolerance: Tensor, steps: int
) -> Fit:
    """`solve` in four launches a step: two FFTs, the product between them, and the rest."""
    values, matched, system = start.values, evidence.matched, (posterior.ridge, posterior.covariance)
    delays, spare = matched.shape[-1], evidence.gram.shape[-1] - matched.shape[-1]
    residual, padded, size, gain, least, enough = descent.first_direction(
        values, start.image, matched, *system, evidence.energy, posterior.freedom, tolerance, spare
    )

    def step(last: Tensor | None) -> tuple[Tensor, ...]:
        vectors = values, residual, padded[..., :delays], evidence.times(padded)[..., :delays]
        return descent.whole_step(*vectors, size, gain, *system, least, enough, spare, last)

    for _ in range(steps - 1):
        values, residual, padded, size, gain = step(None)
    return Fit(*step(matched))


def solve(evidence: Evidence, posterior: Posterior, start: Fit, tolerance: Tensor, steps: int) -> Fit:
    """Up to `steps` from `start` towards (G + ridge)⁻¹·matched.

    A frame holds still once a step lowers its squared error by less than `tolerance` [frames] a degree of freedom.
    """
    ridge, covariance, matched = posterior.ridge, posterior.covariance, evidence.matched
    inputs = evidence.gram, matched, covariance, start.values, tolerance
    if steps and use_triton(*inputs):
        return _solve_in_whole_steps(evidence, posterior, start, tolerance, steps)
    least, enough = descent.thresholds(evidence.energy, posterior.freedom, tolerance)
    if use_kernel(*inputs):
        given = vars(evidence), covariance, ridge, vars(start), least[..., 0], enough[..., 0], steps
        return Fit(*load_kernel("solver", "solve")(*given))

    def step(_: int, held: Tensor, old: Descent) -> tuple[Tensor, Descent]:
        direction, size = descent.next_direction(covariance, old.residual, old.direction, old.size, least)
        values, residual, gain = descent.descend(
            old.values, old.residual, direction, evidence.times(direction), ridge, size, least, old.moving
        )
        moving = descent.still_moving(gain, enough)
        return moving == 0 if on_host(moving) or is_traced() else held, Descent(
            values, residual, direction, size, moving
        )

    residual, moving = descent.remainder(matched, start.image, ridge, start.values), torch.ones_like(enough)
    first = Descent(start.values, residual, torch.zeros_like(residual), torch.ones_like(least), moving)
    last = repeat(step, moving == 0, first, steps, alike=True)
    return Fit(last.values, descent.remainder(matched, last.residual, ridge, last.values))


def fresh_start(evidence: Evidence, old: Fit, variances: Tensor, noise: Tensor, crowding: Tensor) -> Fit:
    """A start for `solve`, in place of `old`, that extends beyond the pilots as the prior would.

    Where noise is low, `solve` hardly moves in the directions that the samples do not see, and so keeps what an
    earlier profile put there. This solves from zero, with the noise raised to where those directions count.
    """
    quiet = noise < QUIET
    if on_host(quiet) and not quiet.any():
        return old
    strength = evidence.diagonal.diagonal(0, 1, 2).real.view(*variances.shape[:3], 1)
    noise = torch.maximum(
        noise, (variances * crowding[:, None, None] * strength).amax((1, 2, 3)) / _FRESH_GAIN
    )
    posterior = local_posterior(evidence, variances, noise, crowding)
    fresh = solve(evidence, posterior, Fit(*[torch.zeros_like(old.values)] * 2), 0.003 * noise, 16)
    quiet = quiet.view(-1, 1, 1, 1)
    return Fit(torch.where(quiet, fresh.values, old.values), torch.where(quiet, fresh.image, old.image))
