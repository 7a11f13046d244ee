"""The evidence on a channel's coefficients in coloured noise, as in generalised least squares."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from unfold.estimators.basis import Basis, over_time
from unfold.estimators.solver import Evidence, gather_evidence
from unfold.noise.coloured import diagonal_of, product


@dataclass(frozen=True, kw_only=True)
class ColouredEvidence(Evidence):
    """G = Aᴴ·Q·A couples the antennas, so a product goes through the elements. `diagonal` is that of white noise."""

    is_white: ClassVar[bool] = False
    basis: Any
    symbols: Tensor
    precision: Tensor  # Q, with each element's weight

    def times(self, values: Tensor) -> Tensor:
        basis, symbols = self.basis, self.symbols[:, None]
        gains = over_time(basis.time, basis.to_subcarriers(values.unflatten(2, (symbols.shape[2], -1))))
        weighted = product(self.precision, (gains * symbols).sum(2))
        return basis.to_delays(over_time(basis.time.T, weighted[:, :, None] * symbols.conj())).flatten(2, 3)


def coloured_evidence(
    basis: Basis, energy: Tensor, symbols: Tensor, weight: Tensor, matched: Tensor, precision: Tensor
) -> ColouredEvidence:
    """As `gather_evidence`, for filters that are `matched` to the samples times the noise's relative `precision`."""
    mean_weight = weight * diagonal_of(precision)[:, : matched.shape[1]].mean(1)
    white = gather_evidence(basis, basis.time, energy, symbols, mean_weight, matched)
    fields = vars(white) | {"energy": white.energy.sum(1, keepdim=True)}
    return ColouredEvidence(
        **fields, basis=basis, symbols=symbols, precision=precision * weight[:, None, None, None]
    )
