"""One iteration of generalized approximate message passing. Every GAMP of the package is built on it.

As in released checkpoints, a tap is one of the unknowns x, and a gain is one of z = Ax.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from unfold.core.learnables import Damping, Gain, Learnable, blend, blend_positive
from unfold.core.records import Record
from unfold.core.tensors import add_scaled
from unfold.kernels.dispatch import fused

Factor = Learnable | float


@dataclass(frozen=True)
class GAMPMessages(Record):
    """GAMP's variables, for M measurements and N unknowns. Only damping reads `precision` and `anchor`."""

    taps: Tensor  # x̂, [..., N]
    variance: Tensor  # μˣ, [..., N], or only its sum, [..., 1]
    score: Tensor  # û, [..., M]
    precision: Any = None  # Σμᵘ, [..., 1]
    anchor: Any = None  # the damped x̂ from which r̂ steps, [..., N]
    estimate: Any = None  # r̂, [..., N]
    estimate_variance: Any = None  # μʳ, [..., 1]
    belief: Any = None  # what the prior has learned


class OutputMessage(NamedTuple):
    """What the measurements say about z, before damping."""

    score: Tensor  # û, [..., M]
    precision: Tensor  # Σμᵘ, [..., 1]
    residuals: Any = None  # whatever else the caller needs of the output step, as for an update of the noise


class LinearMap(Protocol):
    """A, with the mean of |A|² over its entries."""

    @property
    def entry_power(self) -> Any: ...

    def forward(self, x: Tensor, /) -> Tensor: ...

    def adjoint(self, y: Tensor, /) -> Tensor: ...


class Tuning(NamedTuple):
    """Dampings, and factors on GAMP's terms. With all at 1 the step is the textbook's."""

    score_damping: Factor = 1.0
    precision_damping: Factor = 1.0
    tap_damping: Factor = 1.0
    onsager: Factor = 1.0  # on μᶻ·û
    gain_variance: Factor = 1.0  # on the output step's μᶻ
    tap_variance: Factor = 1.0  # on the prior's μʳ
    step: Factor = 1.0  # on μʳ·Aᴴû
    weighs_taps: bool = False  # damp x̂/μʳ and not x̂, which makes r̂ a mean of undamped ones, without bias


class TunedLayer(nn.Module):
    """A layer that can learn all of its `Tuning`."""

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.score_damping = Damping(damping)
        self.precision_damping = Damping(damping)
        self.tap_damping = Damping(damping)
        self.onsager = Gain("onsager")
        self.gain_variance = Gain("variance")
        self.tap_variance = Gain("variance")
        self.step = Gain("variance")

    def _tuning(self, weighs_taps: bool = False) -> Tuning:
        dampings = self.score_damping, self.precision_damping, self.tap_damping
        return Tuning(*dampings, self.onsager, self.gain_variance, self.tap_variance, self.step, weighs_taps)


def _value(factor: Factor) -> Any:
    return factor() if callable(factor) else factor


def _times(x: Tensor, factor: Factor) -> Tensor:
    return x if isinstance(factor, float) and factor == 1 else x * _value(factor)


def _add_scaled(base: Tensor, x: Tensor, factor: Tensor) -> Tensor:
    return add_scaled(base, x, factor) if base.is_complex() else torch.addcmul(base, x, factor)


@fused()
def predict(
    gain: Tensor, variance: Tensor, score: Tensor, entry_power: Any, onsager: Factor, gain_variance: Factor
) -> tuple[Tensor, Tensor]:
    """p̂ = Ax̂ − μᶻ·û and μᶻ = a·Σμˣ: the mean and variance of each z, had its own measurement not been seen."""
    variance = _times(variance.sum(-1, keepdim=True), entry_power)
    return _add_scaled(gain, score, -_times(variance, onsager)), _times(variance, gain_variance)


@fused()
def _correct(
    anchor: Tensor, direction: Tensor, precision: Tensor, entry_power: Any, step: Factor, tap_variance: Factor
) -> tuple[Tensor, Tensor]:
    """r̂ = x̂ + μʳ·Aᴴû and μʳ = 1/(a·Σμᵘ)."""
    precision = _times(precision, entry_power)
    return _add_scaled(anchor, direction, _value(step) / precision), _value(tap_variance) / precision


def _damped(old: GAMPMessages, new: OutputMessage, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
    """û, Σμᵘ and x̂, each blended with its last value."""
    score = new.score
    precision = new.precision
    anchor = old.taps
    if tuning.score_damping != 1:
        score = blend(old.score, score, _value(tuning.score_damping))
    if tuning.precision_damping != 1:
        precision = blend_positive(old.precision, precision, _value(tuning.precision_damping))
    if tuning.weighs_taps:
        weight = _value(tuning.tap_damping) * (new.precision / precision)
        anchor = anchor + (1 - weight) * (old.anchor - anchor)
    elif tuning.tap_damping != 1:
        anchor = blend(old.anchor, anchor, _value(tuning.tap_damping))
    return score, precision, anchor


def gamp_step(
    old: GAMPMessages,
    operator: LinearMap,
    output: Callable[[Tensor, Tensor], OutputMessage],
    prior: Callable[[Tensor, Tensor, Any], tuple[Tensor, Tensor, Any]],
    tuning: Tuning,
    *,
    gain: Tensor | None = None,
    shorten: Callable[[Tensor, OutputMessage], Tensor] | None = None,
) -> tuple[GAMPMessages, OutputMessage]:
    """The next messages, and what the output step said. With one variance for all entries, and a the mean of |A|²,

        μᶻ = a·Σμˣ           p̂ = Ax̂ − μᶻ·û       (û, μᵘ) = output(p̂, μᶻ)
        μʳ = 1/(a·Σμᵘ)       r̂ = x̂ + μʳ·Aᴴû       (x̂, μˣ) = prior(r̂, μʳ)

    Args:
        old: the messages before it.
        operator: A.
        output: the output channel, from p̂ and μᶻ.
        prior: from r̂, μʳ and its belief, to x̂, μˣ and its next belief.
        tuning: the dampings and factors.
        gain: Ax̂, where the caller has it already.
        shorten: from Aᴴû and the output step's message to a shorter Aᴴû, where A is too uneven for the whole step.
    """
    a = operator.entry_power
    gain = operator.forward(old.taps) if gain is None else gain
    seen = output(*predict(gain, old.variance, old.score, a, tuning.onsager, tuning.gain_variance))
    score, precision, anchor = _damped(old, seen, tuning)
    direction = operator.adjoint(score)
    if shorten is not None:
        direction = shorten(direction, seen)
    estimate, estimate_variance = _correct(anchor, direction, precision, a, tuning.step, tuning.tap_variance)
    taps, variance, belief = prior(estimate, estimate_variance, old.belief)
    return GAMPMessages(taps, variance, score, precision, anchor, estimate, estimate_variance, belief), seen
