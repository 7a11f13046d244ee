"""Any constellation, with its own labels."""

from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.arrays import as_numbers, takes_arrays
from unfold.core.errors import SettingError
from unfold.core.tensors import constant, in_pieces
from unfold.kernels.dispatch import twin
from unfold.modulation.sums import label_llrs, label_priors

_MOST_BITS = 12


def _by_axis(llr: Tensor, places: Tensor) -> Tensor:
    """[rows, bits, N] as [rows·axes, bits of an axis, N]."""
    return llr.index_select(1, places.flatten()).view(-1, places.shape[1], llr.shape[-1])


def _moments(llr: Tensor, places: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    weight = label_priors(_by_axis(llr, places)).softmax(1).unflatten(0, (len(llr), -1))
    means = weight.mT @ points  # [rows, axes, N, 2]
    gaps = [
        part[..., None] - mean[:, :, None]
        for part, mean in zip(points.unbind(-1), means.unbind(-1), strict=True)
    ]
    return means.sum(1), (weight * torch.addcmul(gaps[0] * gaps[0], gaps[1], gaps[1])).sum((1, 2))


@twin("points", "points", variant=lambda *arguments: arguments[-2].shape[1])
def point_moments(llr: Tensor, places: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The means and variances [rows, N] of symbols whose bits have the LLRs [rows, bits, N].

    A symbol is the sum of one of `points` [axes, labels, 2] on each axis, whose bits are `places` [axes, bits].
    """
    size = llr.shape[-1] * points.numel()
    mean, variance = in_pieces(partial(_moments, places=places, points=points), size, llr)
    return torch.view_as_complex(mean), variance


def _llrs(linear: Tensor, precision: Tensor, llr: Tensor, places: Tensor, points: Tensor) -> tuple[Tensor]:
    seen = 2 * points @ linear.mT[:, None] - points.square().sum(-1, keepdim=True) * precision[:, None, None]
    posterior = torch.stack(label_llrs(seen.flatten(0, 1) + label_priors(_by_axis(llr, places))), 1)
    return (posterior.view(llr.shape).index_select(1, places.flatten().argsort()) - llr,)


@twin("points", "points", variant=lambda *arguments: arguments[-2].shape[1])
def point_llrs(linear: Tensor, precision: Tensor, llr: Tensor, places: Tensor, points: Tensor) -> Tensor:
    """Extrinsic LLRs of symbols seen as q = s + CN(0, 1/precision), where linear = precision·q; both [rows, N]."""
    pairs, size = torch.view_as_real(linear.resolve_conj()), llr.shape[-1] * points.numel()
    return in_pieces(partial(_llrs, places=places, points=points), size, pairs, precision, llr)[0]


def _axes(points: NDArray, bits: int) -> tuple[NDArray, NDArray]:
    """Square constellations split into two axes under most labellings, which turns 2^m terms into 2·2^(m/2)."""
    cube, tolerance = points.reshape([2] * bits), 1e-6 * abs(points).max()
    moves = [
        [bit for bit in range(bits) if abs(np.diff(part, axis=bit)).max() > tolerance]
        for part in (cube.real, cube.imag)
    ]
    if 2 * len(moves[0]) != bits or sorted(moves[0] + moves[1]) != list(range(bits)):
        return np.arange(bits)[None], points[None]
    along = [cube[tuple(slice(None) if bit in own else 0 for bit in range(bits))].ravel() for own in moves]
    return np.array(moves), np.stack([along[0].real, 1j * along[1].imag])


class Constellation(nn.Module):
    """`points[i]` carries the bits of i, most significant first. They may have any scale.

    Shapes: bits and LLRs are [..., bits per symbol, symbols], as for `QAM`.

    >>> Constellation([1, 1j, -1j, -1]).map(torch.tensor([[1], [0]])).imag
    tensor([-1.])
    """

    def __init__(self, points: Any) -> None:
        super().__init__()
        values = as_numbers("points", points).astype(np.complex128).squeeze()
        self.bits = values.size.bit_length() - 1
        if values.ndim != 1 or values.size != 1 << self.bits or not 1 <= self.bits <= _MOST_BITS:
            raise SettingError(
                "points",
                f"expected a list of 2, 4, 8, ... or {1 << _MOST_BITS} points, got {list(values.shape)}",
            )
        if (distinct := len(np.unique(values))) < len(values):
            raise SettingError("points", f"has {len(values)} labels, but only {distinct} different points")
        self.energy = float((abs(values) ** 2).mean())
        places, axes = _axes(values, self.bits)
        self.pairs, self.places, self.axes = constant(values), constant(places), constant(axes)

    @property
    def points(self) -> Tensor:
        return torch.view_as_complex(self.pairs)

    @takes_arrays
    def map(self, bits: Tensor) -> Tensor:
        """Symbols [..., symbols] for bits [..., bits per symbol, symbols]."""
        label = torch.zeros_like(bits[..., 0, :], dtype=torch.int32)
        for plane in bits.unbind(-2):
            label = torch.add(plane.int(), label, alpha=2)
        return self.points.index_select(0, label.flatten()).view(label.shape)

    @takes_arrays
    def moments(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """The symbols' means and variances [..., symbols] under their bits' LLRs."""
        mean, variance = point_moments(llr.flatten(0, -3), self.places, self.axes)
        shape = (*llr.shape[:-2], llr.shape[-1])
        return mean.view(shape), variance.view(shape)

    @takes_arrays
    def llrs(self, linear: Tensor, precision: Tensor, prior: Tensor) -> Tensor:
        """Extrinsic LLRs for the log-likelihood 2·Re(s*·linear) − precision·|s|²; both are [..., symbols]."""
        rows = linear.flatten(0, -2), precision.flatten(0, -2), prior.flatten(0, -3)
        return point_llrs(*rows, self.places, self.axes).view(prior.shape)

    def extra_repr(self) -> str:
        return f"{1 << self.bits} points"
