"""GAMP on the taps for symbols that are known: the pilots at the start, or a decoded frame at the end."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.amp.dft import PartialDFT
from unfold.amp.gamp_step import GAMPMessages, LinearMap, OutputMessage, Tuning, gamp_step
from unfold.core.convergence import in_turn
from unfold.core.records import Record
from unfold.core.tensors import power
from unfold.equalizers.equalizer import TINY
from unfold.kernels.dispatch import twin
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior


@dataclass(frozen=True)
class KnownSymbols(Record):
    """y = s·Φx + noise. A symbol of zero leaves its sample out."""

    samples: Tensor  # y, [rows, N]
    noise: Tensor  # μᵛ, [rows, 1]
    symbols: Tensor  # s, [rows or 1, N]

    def score(self, gain: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """û = s*(y − s·p̂)/d and μᵘ = |s|²/d, with d = |s|²μᶻ + μᵛ."""
        strength = power(self.symbols)
        weight = 1 / torch.addcmul(self.noise, strength, variance)
        residual = torch.addcmul(self.samples, self.symbols, gain, value=-1)
        return self.symbols.conj() * residual * weight, weight * strength

    def output(self, gain: Tensor, variance: Tensor) -> OutputMessage:
        score, precisions = self.score(gain, variance)
        return OutputMessage(score, precisions.sum(-1, keepdim=True).clamp_min(TINY))


def denoise(prior: TapPrior, estimate: Tensor, variance: Tensor, belief: Any) -> tuple[Tensor, Tensor, Any]:
    """The `prior` as `gamp_step` takes it, with the taps' variances summed and the belief left alone."""
    taps, variances = prior(estimate, variance, belief)
    return taps, variances.sum(-1, keepdim=True).clamp_min(TINY), belief


def messages_at(taps: Tensor, variance: Tensor, size: int, belief: Tensor | None = None) -> GAMPMessages:
    """The messages before a first layer, for taps [rows, L] whose errors sum to `variance` [rows, 1]."""
    score = taps.new_zeros(len(taps), size)
    return GAMPMessages(taps, variance, score, torch.zeros_like(variance), taps, taps, variance, belief)


def zero_start(prior: TapPrior, samples: Tensor, belief: Tensor | None) -> GAMPMessages:
    """x̂ = 0, with the prior's energy as its error."""
    rows, size = samples.shape
    profile = prior.power_profile()
    return messages_at(samples.new_zeros(rows, len(profile)), profile.sum().expand(rows, 1), size, belief)


def is_mixture(prior: TapPrior) -> bool:
    """Whether it denoises as a plain Gaussian mixture, which is what the kernels do."""
    return type(prior).forward is GaussianMixturePrior.forward


@twin("gamp", applies=lambda _, __, dft, prior, *___: isinstance(dft, PartialDFT) and is_mixture(prior))
def known_symbol_gamp(
    given: KnownSymbols, messages: GAMPMessages, dft: LinearMap, prior: TapPrior, layers: int, damping: float
) -> GAMPMessages:
    """The messages after so many layers."""
    tuning = Tuning(damping, damping, damping)

    def layer(_: int, old: GAMPMessages) -> GAMPMessages:
        return gamp_step(old, dft, given.output, partial(denoise, prior), tuning)[0]

    return in_turn(layer, messages, layers)


def misfit(given: KnownSymbols, taps: Tensor, dft: LinearMap | None = None) -> Tensor:
    """The mean power that the taps leave unexplained in a sample, [rows, 1]. Φ is the DFT unless it is given."""
    dft = dft or PartialDFT(given.samples.shape[-1], columns=taps.shape[-1])
    residual = torch.addcmul(given.samples, given.symbols, dft.forward(taps), value=-1)
    counts = power(given.symbols) > 0
    return (power(residual) * counts).sum(-1, keepdim=True) / counts.sum(-1, keepdim=True).clamp_min(1)


def refit(
    given: KnownSymbols,
    taps: Tensor,
    prior: TapPrior,
    belief: Tensor | None,
    layers: int,
    dft: LinearMap | None = None,
    unexplained: Tensor | None = None,
) -> GAMPMessages:
    """Taps for a whole decoded block. The misfit stands for the error of `taps`, whose own variance may be false.

    A caller that has the misfit passes it as `unexplained`.
    """
    size = given.samples.shape[-1]
    dft = dft or PartialDFT(size, columns=taps.shape[-1])
    if unexplained is None:
        unexplained = misfit(given, taps, dft)
    variance = torch.maximum(unexplained - given.noise, 0.1 * given.noise)
    return known_symbol_gamp(given, messages_at(taps, variance, size, belief), dft, prior, layers, 1.0)
