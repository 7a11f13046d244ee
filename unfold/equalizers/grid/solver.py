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
from unfold.core.tensors import add_scaled, is_traced, on_host
from unfold.equalizers.grid.basis import Basis, over_time
from unfold.kernels.dispatch import fused, load_kernel, twin, use_kernel, use_triton

_FRESH_GAIN = 500.0  # of the strongest delay's evidence over its prior, in a fresh start
QUIET = 0.02  # a noise variance, beside the samples' power, above which a rough solution is as good as any
_MOST_GAIN = 2e5  # of the evidence over the prior: beyond it, float32 loses the directions that have none


@fused(planes=1)
def _product_by_rows(matrices: Tensor, values: Tensor) -> Tensor:
    return (matrices[:, None] * values[:, :, None]).sum(3)


@twin("grid")
def block_product(matrices: Tensor, values: Tensor) -> Tensor:
    """At each of Q places, matrices [frames, n, n, Q] times values [frames, antennas, n, Q]."""
    if use_triton(matrices, values) and values.shape[1] <= 8:
        return _product_by_rows(matrices, values)
    return (matrices.permute(0, 3, 1, 2) @ values.permute(0, 3, 2, 1)).permute(0, 3, 2, 1).contiguous()


@fused(planes=1)
def _eliminate(work: Tensor, eye: Tensor, diagonals: Tensor, pivot: int) -> Tensor:
    own, inverse = eye[pivot], 1 / work[:, pivot, pivot].real.clamp_min(diagonals[:, pivot])
    row, column = (work[:, pivot] * (1 - own) + own) * inverse[:, None], work[:, :, pivot] * (1 - own) - own
    return torch.addcmul(work * ((1 - own)[:, None] * (1 - own)), column[:, :, None], row[:, None], value=-1)


@twin("grid")
def shifted_inverse(matrix: Tensor, diagonals: Tensor) -> Tensor:
    """(matrix + diag(diagonals))⁻¹ for a Gram matrix [frames, n, n] and positive diagonals [frames, n, Q].

    Gauss-Jordan steps need no pivoting on such matrices, and never wait for a device.
    """
    size = matrix.shape[1]
    eye = torch.eye(size, dtype=diagonals.dtype, device=diagonals.device)[..., None]
    work = matrix[..., None] + eye * diagonals[:, None]
    for pivot in range(size):
        work = _eliminate(work, eye, diagonals, pivot)
    return work


@dataclass(frozen=True)
class Evidence(Record):
    """What the samples say of the coefficients c: the weighted squared error is energy − 2·Re(cᴴ·matched) + cᴴ·G·c."""

    gram: Tensor  # the spectrum of G along the delay, [frames, n, n, circle]; with `rows`, between those
    diagonal: Tensor  # G between equal delays, [frames, n, n]
    matched: Tensor  # [frames, antennas, n, delays]
    energy: Tensor  # [frames, antennas]
    rows: Tensor | None = None  # from coefficients to the streams' OFDM symbols, where these are fewer

    def times(self, values: Tensor) -> Tensor:
        """G·values."""
        values = values if self.rows is None else over_time(self.rows, values)
        spectrum = block_product(self.gram, torch.fft.fft(values, self.gram.shape[-1]))
        image = torch.fft.ifft(spectrum, norm="forward")[..., : values.shape[-1]]
        return image if self.rows is None else over_time(self.rows.T, image)

    def misfit(self, fit: "Fit") -> Tensor:
        """The weighted squared error, [frames, antennas]."""
        return self.energy + inner(fit.values, fit.image - 2 * self.matched)[..., 0, 0]

    def fit_of(self, values: Tensor) -> "Fit":
        return Fit(values, self.times(values))


@dataclass(frozen=True)
class Fit(Record):
    values: Tensor
    image: Tensor  # G·values


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re(firstᴴ·second) over the last two dimensions, which are kept."""
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((-3, -2, -1))[..., None, None]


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


def local_posterior(evidence: Evidence, variances: Tensor, noise: Tensor, crowding: Tensor) -> Posterior:
    """Take each delay as if its neighbours had its `variances` [frames, streams, shapes, delays].

    Then `crowding` delays act as one, and different intervals do not interact. The result preconditions the
    exact solve, and stands in for its covariance.
    """
    strength = evidence.diagonal.diagonal(0, 1, 2).real.view(*variances.shape[:3], 1)
    gain = variances * crowding[:, None, None] / noise.view(-1, 1, 1, 1)
    ridge = ((1 + (gain * strength).amax(2, keepdim=True) / _MOST_GAIN) / gain).flatten(1, 2)
    inverse, crowd = shifted_inverse(evidence.diagonal, ridge), crowding.repeat_interleave(variances.shape[2])
    freedom = (1 - ridge * inverse.diagonal(0, 1, 2).real.mT).clamp_min(0) / crowd[:, None]
    return Posterior(ridge * crowd[:, None], inverse * (crowd[:, None] * crowd).rsqrt()[..., None], freedom)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.addcmul(first.real * second.real, first.imag, second.imag).sum(-1, keepdim=True)


@fused(planes=1)
def next_direction(
    residual: Tensor, guess: Tensor, direction: Tensor, before: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """The conjugate direction, and the residual's preconditioned size. Rows are [frames, antennas, n·delays]."""
    size = _dot(residual, guess).clamp_min(0)
    return add_scaled(guess, direction, size / (before + least)), size


@fused(planes=1)
def descend(
    values: Tensor,
    residual: Tensor,
    direction: Tensor,
    image: Tensor,
    ridge: Tensor,
    size: Tensor,
    least: Tensor,
    moving: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The values and the residual after a step along `direction`, and by how much it lowers the squared error."""
    image = image + direction * ridge
    length = size / (torch.maximum(_dot(direction, image), 1e-2 * size) + least) * moving
    return add_scaled(values, direction, length), add_scaled(residual, image, -length), size * length


@fused()
def _still_moving(gain: Tensor, enough: Tensor) -> Tensor:
    return (gain.mean(1, keepdim=True) > enough) * 1.0


@dataclass(frozen=True)
class Descent(Record):
    values: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    moving: Tensor


def solve(evidence: Evidence, posterior: Posterior, start: Fit, tolerance: Tensor, steps: int) -> Fit:
    """Up to `steps` from `start` towards (G + ridge)⁻¹·matched.

    A frame holds still once a step lowers its squared error by less than `tolerance` [frames] a degree of freedom.
    """
    enough, shape = (tolerance * posterior.freedom.sum((1, 2)))[:, None, None], start.values.shape[2:]
    least = 1e-14 * evidence.energy[..., None] + 1e-20  # where rounding takes over, the steps fade out
    if use_kernel(evidence.gram, evidence.matched, posterior.covariance, start.values, enough):
        given = vars(evidence), posterior.covariance, posterior.ridge, vars(start), least, enough, steps
        return Fit(*load_kernel("solver", "solve")(*given))
    values, ridge, matched = (
        start.values.flatten(2),
        posterior.ridge.flatten(1)[:, None],
        evidence.matched.flatten(2),
    )

    def step(_: int, held: Tensor, old: Descent) -> tuple[Tensor, Descent]:
        guess = block_product(posterior.covariance, old.residual.unflatten(2, shape)).flatten(2)
        direction, size = next_direction(old.residual, guess, old.direction, old.size, least)
        image = evidence.times(direction.unflatten(2, shape)).flatten(2)
        values, residual, gain = descend(
            old.values, old.residual, direction, image, ridge, size, least, old.moving
        )
        moving = _still_moving(gain, enough)
        return moving == 0 if on_host(moving) or is_traced() else held, Descent(
            values, residual, direction, size, moving
        )

    residual, moving = _remainder(matched, start.image.flatten(2), ridge, values), torch.ones_like(enough)
    first = Descent(values, residual, torch.zeros_like(values), torch.ones_like(least), moving)
    last = repeat(step, moving == 0, first, steps, alike=True)
    image = _remainder(matched, last.residual, ridge, last.values)
    return Fit(last.values.unflatten(2, shape), image.unflatten(2, shape))


@fused(planes=1)
def _remainder(matched: Tensor, part: Tensor, ridge: Tensor, values: Tensor) -> Tensor:
    """matched = G·values + ridge·values + residual, so the first or the last of these gives the other."""
    return matched - part - values * ridge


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
