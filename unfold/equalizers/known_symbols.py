"""GAMP on the taps for symbols that are known: the pilots at the start, or a decoded frame at the end."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.amp.dft import PartialDFT
from unfold.amp.steps import correct, known_symbol_score, predict
from unfold.core.convergence import iterate
from unfold.core.records import Record
from unfold.core.tensors import energy, power
from unfold.equalizers.equalizer import TINY
from unfold.kernels.dispatch import load_kernel, use_kernel
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior


@dataclass(frozen=True)
class GAMPMessages(Record):
    """GAMP's variables, for one block a row."""

    taps: Tensor  # x̂, [rows, L]
    variance: Tensor  # μᶻ = Σμˣ, [rows, 1]
    score: Tensor  # û, [rows, N]
    precision: Tensor  # Σμᵘ, [rows, 1]
    anchor: Tensor  # the damped x̂ from which r̂ steps, [rows, L]
    estimate: Tensor  # r̂, [rows, L]
    estimate_variance: Tensor  # μʳ, [rows, 1]
    belief: Tensor | None  # the prior's


@dataclass(frozen=True)
class KnownSymbols(Record):
    """samples = symbols·Φx + noise. A symbol of zero leaves its sample out."""

    samples: Tensor  # [rows, N]
    noise: Tensor  # [rows, 1]
    symbols: Tensor  # [rows, N]


def messages_at(taps: Tensor, variance: Tensor, size: int, belief: Tensor | None) -> GAMPMessages:
    """The messages before a first layer, for taps [rows, L] whose errors sum to `variance` [rows, 1]."""
    score, zero = taps.new_zeros(len(taps), size), torch.zeros_like(variance)
    return GAMPMessages(taps, variance, score, zero, taps, taps, variance, belief)


def zero_start(prior: TapPrior, samples: Tensor, belief: Tensor | None) -> GAMPMessages:
    """x̂ = 0, with the prior's energy as its error."""
    profile, rows = prior.power_profile(), len(samples)
    taps = samples.new_zeros(rows, len(profile))
    return messages_at(taps, profile.sum().expand(rows, 1), samples.shape[-1], belief)


def taps_settled(old: Tensor, new: Tensor, variance: Tensor, tolerance: float) -> Tensor:
    """Whether the taps moved little beside both their size and their remaining uncertainty, [rows]."""
    return (energy(new - old) <= tolerance * torch.minimum(energy(new), variance))[:, 0]


def has_fused_kernel(prior: TapPrior, size: int) -> bool:
    """Whether one kernel can run many GAMP layers with this prior, on blocks of this size."""
    return type(prior).forward is GaussianMixturePrior.forward and size >= 32 and size.bit_count() == 1


def known_symbol_gamp(
    given: KnownSymbols, messages: GAMPMessages, prior: TapPrior, layers: int, damping: float = 1.0
) -> GAMPMessages:
    """So many layers, in which the output step is linear: û = s*(y − s·p̂)/d and μᵘ = |s|²/d, d = |s|²μᶻ + μᵛ."""
    size, length = given.samples.shape[-1], messages.taps.shape[-1]
    if has_fused_kernel(prior, size) and use_kernel(
        *vars(given).values(), messages.taps, *prior.parameters()
    ):
        log_weights, variances = prior.mixture(messages.belief)  # type: ignore[operator]
        changes = load_kernel("gamp", "run_known_layers")(
            vars(given),
            vars(messages),
            log_weights=log_weights,
            variances=variances,
            layers=layers,
            damping=damping,
        )
        return messages.replace(**changes)
    dft, strength = PartialDFT(size, columns=length), power(given.symbols)

    def layer(_: int, given: KnownSymbols, old: GAMPMessages) -> GAMPMessages:
        gain = predict(dft, old.taps, old.score, -old.variance)
        score, precision = known_symbol_score(
            given.samples, gain, old.variance, given.noise, given.symbols, strength
        )
        precision, anchor = precision.clamp_min(TINY), old.taps
        if damping != 1:
            score, anchor = old.score.lerp(score, damping), old.anchor.lerp(anchor, damping)
            precision = old.precision.lerp(precision, damping)
        estimate_variance = 1 / precision
        estimate = correct(dft, anchor, score, estimate_variance)
        taps, variances = prior(estimate, estimate_variance, old.belief)
        total = variances.sum(-1, keepdim=True).clamp_min(TINY)
        return GAMPMessages(taps, total, score, precision, anchor, estimate, estimate_variance, old.belief)

    return iterate(layer, given, messages, layers, None)


def misfit(given: KnownSymbols, taps: Tensor) -> Tensor:
    """The mean power of the samples that the taps leave unexplained, [rows, 1]."""
    gain = PartialDFT(given.samples.shape[-1], columns=taps.shape[-1]).forward(taps)
    return energy(torch.addcmul(given.samples, given.symbols, gain, value=-1)) / gain.shape[-1]


def refit(
    given: KnownSymbols, taps: Tensor, prior: TapPrior, belief: Tensor | None, layers: int
) -> GAMPMessages:
    """Taps for a whole decoded block. The misfit stands for the error of `taps`, whose own variance may be false."""
    variance = torch.maximum(misfit(given, taps) - given.noise, 0.1 * given.noise)
    start = messages_at(taps, variance, given.samples.shape[-1], belief)
    return known_symbol_gamp(given, start, prior, layers)
