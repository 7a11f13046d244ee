"""Expectation propagation on the symbols, with GAMP on the taps."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.knobs import Damping, Gain, blend, blend_positive
from unfold.core.tensors import add_scaled, energy, power, scale
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.single_carrier.antennas import combined, to_antennas
from unfold.equalizers.single_carrier.blocks import (
    BlockEqualizer,
    BlockMessages,
    Blocks,
    block_of,
    block_variance,
    denoise_taps,
    soft_block,
    spectrum_of,
)
from unfold.equalizers.stack import Unrolling
from unfold.links.single_carrier import BlockLayout
from unfold.priors.prior import TapPrior

_MOST_KEPT = 0.95  # of the incoming variance that a posterior may keep, so that Gaussian division is proper
_TAP_STEPS = 2


@dataclass(frozen=True)
class EPMessages(BlockMessages):
    estimate: Tensor  # q̂/ν^q of the whole block, [rows, M]
    symbols: Tensor  # X̃, the denoiser's extrinsic mean, [rows, M]
    symbol_variance: Tensor  # ṽ, its variance, [rows, 1]
    gain: Tensor  # H, [rows, M]
    score: Tensor  # û of the steps on the taps, [rows, M]


def linear_detector(
    spectrum: Tensor, gain: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Frequency-domain LMMSE for symbols with prior spectrum X̃ and variance ṽ, less that prior.

    Gives the extrinsic block q̂ = x̃ + Fᴴ(H*·w·(Y − H·X̃))/a and its variance mean(w·noise)/a, where
    w = 1/(|H|²·ṽ + noise) and a = mean(w·|H|²).
    """
    return _detect(spectrum, gain, symbols, variance, noise)[:2]


def _detect(
    spectrum: Tensor, gain: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`linear_detector`, and the power of its weighted residual over what the model expects."""
    if spectrum.shape[0] != symbols.shape[0]:
        return _detect_on_array(spectrum, gain, symbols, variance, 1 / noise)
    strength = power(gain)
    weight = 1 / torch.addcmul(noise, strength, variance)
    mean = (weight * strength).mean(-1, keepdim=True).clamp_min(1e-12)
    residual = torch.addcmul(spectrum, gain, symbols, value=-1) * weight
    block = block_of(add_scaled(symbols, gain.conj() * residual, 1 / mean))
    return (
        block,
        (weight * noise).mean(-1, keepdim=True) / mean,
        energy(residual) / weight.sum(-1, keepdim=True),
    )


def _detect_on_array(
    spectrum: Tensor, gain: Tensor, symbols: Tensor, variance: Tensor, trust: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    matched, strength = combined(spectrum, gain, symbols, trust)
    weight = 1 / (1 + strength * variance)
    mean = (weight * strength).mean(-1, keepdim=True).clamp_min(1e-12)
    posterior = to_antennas(symbols + matched * (weight * variance), spectrum)
    expected = (trust * (1 - trust * power(gain) * to_antennas(weight * variance, spectrum))).sum(
        -1, keepdim=True
    )
    return (
        block_of(add_scaled(symbols, matched * weight, 1 / mean)),
        weight.mean(-1, keepdim=True) / mean,
        energy(torch.addcmul(spectrum, gain, posterior, value=-1) * trust) / expected.clamp_min(TINY),
    )


def divided(
    block: Tensor, variance: Tensor, linear: Tensor, precision: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """The spectrum and variance of a posterior `block`, less the detector's message q̂/ν^q and 1/ν^q."""
    divisor = gain * variance
    divisor = divisor / (divisor * precision / _MOST_KEPT).clamp_min(1)
    boost = 1 / (1 - divisor * precision)
    return spectrum_of(scale(add_scaled(block, linear, -divisor), boost)), variance * boost


class EPLayer(nn.Module):
    """Denoise the symbols and divide out what the detector said; take two GAMP steps on the taps, with the
    symbols' error as noise; then detect linearly, with the channel's error as noise."""

    idle_when_cold = (("symbol_damping", "variance_damping", "division"),)

    def __init__(self, damping: float = 0.7) -> None:
        super().__init__()
        self.symbol_damping, self.variance_damping, self.tap_damping = (
            Damping(damping),
            Damping(damping),
            Damping(),
        )
        self.division, self.onsager, self.cavity = Gain("onsager"), Gain("onsager"), Gain("onsager")
        self.interference, self.tap_variance = Gain("variance"), Gain("variance")
        self.channel_error, self.symbol_variance = Gain("variance"), Gain("variance")

    def forward(
        self, given: Blocks, old: EPMessages, prior: TapPrior | None, layout: BlockLayout
    ) -> EPMessages:
        block, variances = soft_block(layout, given.llr, old.linear, old.precision)
        x, vx = divided(
            block, block_variance(layout, variances), old.estimate, old.precision, self.division()
        )
        x = blend(old.symbols, x, self.symbol_damping())
        vx = blend_positive(old.symbol_variance, vx, self.variance_damping())

        taps, vh, belief, h, score = old.taps, old.tap_variance, old.belief, old.gain, old.score
        sent, doubt = to_antennas(x, h), to_antennas(vx, h)
        strength = power(sent)
        for _ in range(_TAP_STEPS if prior is not None else 0):
            assert prior is not None
            cavity = add_scaled(h, score, -vh * self.onsager())
            disturbance = (power(cavity) + vh) * (doubt * self.interference()) + given.noise
            weight = 1 / torch.addcmul(disturbance, strength, vh)
            score = sent.conj() * torch.addcmul(given.spectrum, sent, cavity, value=-1) * weight
            variance = 1 / (weight * strength).sum(-1, keepdim=True).clamp_min(TINY)
            matched = torch.fft.ifft(score, norm="forward")[:, : taps.shape[-1]]
            estimate = add_scaled(taps, matched, variance * self.tap_damping())
            taps, vh, belief = denoise_taps(
                prior, estimate, variance * self.tap_variance(), belief, given.antennas
            )
            h = torch.fft.fft(taps, layout.length)

        noise = torch.addcmul(given.noise, strength + doubt, vh * self.channel_error())
        block, variance, surprise = _detect(
            given.spectrum, add_scaled(h, score, -vh * self.cavity()), x, vx, noise
        )
        precision = 1 / (variance * self.symbol_variance())
        block = scale(block, precision)
        return EPMessages(
            taps, vh, layout.data_part(block), precision, belief, block, x, vx, h, score, surprise=surprise
        )


class EPEqualizer(BlockEqualizer):
    """`layers` EP layers a turbo iteration. With `warm_start` each one continues from the last."""

    @checked
    def __init__(
        self,
        layout: BlockLayout,
        prior: TapPrior | None,
        *,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        warm_start: bool = False,
        unrolling: Unrolling = Unrolling(),
        measure_noise: bool = False,
    ) -> None:
        super().__init__(
            layout, prior, partial(EPLayer, damping), layers, warm_start, unrolling, measure_noise
        )

    def cure(self) -> str:
        keys = ["receiver.measure_noise=true"] * (not self.measure_noise)
        return ", ".join([*keys, "more receiver.layers", "or more link.pilots"])

    def cold_start(self, given: Blocks, common: BlockMessages) -> EPMessages:
        block, variances = soft_block(self.layout, given.llr)
        zero, gain = torch.zeros_like(block), torch.fft.fft(common.taps, self.layout.length)
        variance = block_variance(self.layout, variances)
        return EPMessages(
            **vars(common),
            estimate=zero,
            symbols=spectrum_of(block),
            symbol_variance=variance,
            gain=gain,
            score=torch.zeros_like(gain),
        )
