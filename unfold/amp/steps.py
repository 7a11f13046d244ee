"""The steps of GAMP, shared by `GAMP` and the OFDM receivers. Variances are one to a row."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.amp.operator import Operator
from unfold.core.learnables import Damping, Gain, blend, blend_positive
from unfold.core.records import Record
from unfold.core.tensors import add_scaled


@dataclass(frozen=True)
class Damped(Record):
    """The values that GAMP damps."""

    score: Tensor  # û, [rows, M]
    precision: Tensor  # 1/μʳ, [rows, 1]
    anchor: Tensor  # the x̂ from which r̂ steps, [rows, N]


def _add_scaled(base: Tensor, x: Tensor, factor: Tensor) -> Tensor:
    return add_scaled(base, x, factor) if base.is_complex() else torch.addcmul(base, x, factor)


def predict(operator: Operator, mean: Tensor, score: Tensor, onsager: Tensor) -> Tensor:
    """p̂ = Ax̂ + onsager·û, [rows, M]. GAMP has onsager = −μᶻ, [rows, 1]."""
    return _add_scaled(operator.forward(mean), score, onsager)


def correct(operator: Operator, anchor: Tensor, score: Tensor, step: Tensor) -> Tensor:
    """r̂ = x̂ + step·Aᴴû, [rows, N]. GAMP has step = μʳ, [rows, 1]."""
    return _add_scaled(anchor, operator.adjoint(score), step)


def known_symbol_score(
    samples: Tensor, prediction: Tensor, variance: Tensor, noise: Tensor, symbols: Tensor, strength: Tensor
) -> tuple[Tensor, Tensor]:
    """The output step for y = s·z + noise: û = s*(y − s·p̂)/d and Σμᵘ = Σ|s|²/d, with d = |s|²μᶻ + μᵛ.

    `strength` is |s|².
    """
    weight = 1 / torch.addcmul(noise, strength, variance)
    score = symbols.conj() * torch.addcmul(samples, symbols, prediction, value=-1) * weight
    return score, (weight * strength).sum(-1, keepdim=True)


class GAMPSteps(nn.Module):
    """GAMP's two linear steps and their seven learnables. A layer adds an output step between them, and a prior after.

    The learnables' names and order are those of released checkpoints: a tap is an unknown, and a gain is one of z = Ax.
    """

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.score_damping, self.precision_damping, self.tap_damping = (Damping(damping) for _ in range(3))
        self.onsager = Gain("onsager")
        self.gain_variance, self.tap_variance, self.step = (Gain("variance") for _ in range(3))

    def _to_outputs(
        self, operator: Operator, mean: Tensor, variance: Tensor, score: Tensor
    ) -> tuple[Tensor, Tensor]:
        """p̂ and its variance, from x̂, μᶻ and the last û."""
        return predict(operator, mean, score, -variance * self.onsager()), variance * self.gain_variance()

    def _anchor(self, old: Damped, new: Damped, precision: Tensor) -> Tensor:
        return blend(old.anchor, new.anchor, self.tap_damping())

    def _to_inputs(self, operator: Operator, old: Damped, new: Damped) -> tuple[Damped, Tensor, Tensor]:
        """The damped values, r̂ and μʳ."""
        score = blend(old.score, new.score, self.score_damping())
        precision = blend_positive(old.precision, new.precision, self.precision_damping())
        anchor = self._anchor(old, new, precision)
        estimate = correct(operator, anchor, score, self.step() / precision)
        return Damped(score, precision, anchor), estimate, self.tap_variance() / precision
