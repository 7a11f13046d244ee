"""What message passing asks of a linear operator."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.amp.krylov import lanczos_spectrum, shifted_solve
from unfold.amp.values import as_floats, in_precision, squared
from unfold.core.draws import stream
from unfold.core.errors import SettingError

_EXACT_VALUES = 1 << 22  # an operator with so few entries is written out, to find its spectrum
_PROBE_VALUES = 1 << 15


def by_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real linear function of real or complex values."""
    return torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)


class Operator:
    """A linear map A from N unknowns to M measurements. Results have their argument's precision and device.

    Attributes:
        shape: (M, N).
        is_complex: whether A has complex entries.
        precision: the finest real type in which it can compute.
        device: where it is probed.
    """

    shape: tuple[int, int]
    is_complex: bool
    precision = torch.float64
    device = torch.device("cpu")

    def forward(self, x: Any) -> Tensor:
        """Ax, [..., M].

        Args:
            x: real or complex, [..., N].
        """
        return self._forward(_sized("x", x, self.shape[1]))

    def adjoint(self, y: Any) -> Tensor:
        """Aᴴy, [..., N].

        Args:
            y: real or complex, [..., M].
        """
        return self._adjoint(_sized("y", y, self.shape[0]))

    def solve(self, y: Tensor, shift: Tensor) -> Tensor:
        """(AᴴA + shift·I)⁻¹Aᴴy, [batch, N].

        Args:
            y: [batch, M]; complex if A is.
            shift: positive, [batch, 1].
        """
        wide = self.shape[0] <= self.shape[1]
        unit = self._mean_eigenvalue
        solution = shifted_solve(self._unit_gram, y if wide else self._adjoint(y), shift / unit) / unit
        return self._adjoint(solution) if wide else solution

    @functools.cached_property
    def entry_power(self) -> float:
        """The mean of |A|² over the entries; estimated from random probes for large functions."""
        return float(squared(self._outward(self._probes())).double().sum(-1).mean()) / max(self.shape)

    @functools.cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The min(M, N) squared singular values, and weights that sum to 1; a quadrature for large functions."""
        with torch.no_grad():
            if not self._is_small:
                values, weights = lanczos_spectrum(self._unit_gram, self._probes())
                return values * self._mean_eigenvalue, weights
            values = torch.linalg.svdvals(in_precision(self._outward(self._probes()), torch.float64)).cpu()
        return values.square(), torch.full_like(values, 1 / len(values))

    @functools.cached_property
    def scatter(self) -> float:
        """The variance of the squared singular values over their squared mean, found without an SVD."""
        return float(squared(self._unit_gram(self._probes())).sum(-1).mean()) - 1

    @functools.cached_property
    def peak(self) -> float:
        """The largest squared singular value over their mean, a little low, by power iteration."""
        vector = torch.randn(1, min(self.shape), generator=stream("operator peak")).to(
            self.device, self.precision
        )
        for _ in range(50):
            vector = self._unit_gram(vector / vector.norm())
        return float(vector.norm())

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _is_small(self) -> bool:
        return self.shape[0] * self.shape[1] <= _EXACT_VALUES

    @property
    def _mean_eigenvalue(self) -> float:
        return self.entry_power * max(self.shape)

    def _outward(self, values: Tensor) -> Tensor:
        """From the shorter side to the longer."""
        return self._adjoint(values) if self.shape[0] <= self.shape[1] else self._forward(values)

    def _unit_gram(self, values: Tensor) -> Tensor:
        """The smaller of AAᴴ and AᴴA, over its mean eigenvalue."""
        inward = self._forward if self.shape[0] <= self.shape[1] else self._adjoint
        return inward(self._outward(values)) / self._mean_eigenvalue

    def _probes(self) -> Tensor:
        """Unit vectors on the shorter side: all the axes of a small operator, or else a few of random signs."""
        size = min(self.shape)
        if self._is_small:
            return torch.eye(size, dtype=self.precision, device=self.device)
        count = min(64, max(2, _PROBE_VALUES // size))
        signs = 2 * torch.randint(2, (count, size), generator=stream("operator probes")) - 1
        return signs.to(self.device, self.precision) / size**0.5


def _sized(name: str, values: Any, size: int) -> Tensor:
    tensor = as_floats(name, values)
    if tensor.ndim == 0 or tensor.shape[-1] != size:
        raise SettingError(name, f"expected shape [..., {size}], got {list(tensor.shape)}")
    return tensor
