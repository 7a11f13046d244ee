"""Parametric bilinear GAMP for single-carrier blocks."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.learnables import Damping, Gain, blend, blend_positive
from unfold.core.stack import Unrolling
from unfold.core.tensors import add_scaled, energy, power, scale
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.single_carrier.antennas import over_antennas, to_antennas
from unfold.equalizers.single_carrier.blocks import (
    BlockEqualizer,
    BlockMessages,
    Blocks,
    block_doubt,
    block_of,
    block_variance,
    denoise_taps,
    soft_block,
    spectrum_of,
)
from unfold.equalizers.single_carrier.start import linear_taps
from unfold.links.single_carrier import BlockLayout
from unfold.priors.prior import TapPrior


@dataclass(frozen=True)
class PBiGAMPMessages(BlockMessages):
    score: Tensor  # ŝ, [rows, M]
    score_precision: Tensor  # νˢ, [rows, M]
    symbol_anchor: Tensor  # the damped X, [rows, M]
    gain_anchor: Tensor  # the damped H, [rows, M]
    anchor_variance: Tensor | None = None  # vx, damped like X after a start from the pilots, [rows, 1]


class PBiGAMPLayer(nn.Module):
    """One PBiGAMP iteration. With vx the mean variance of a block's symbols and vh = Σνʰ:

        v̄p = |H|²·vx + |X|²·vh        p̂ = X·H − ŝ·v̄p        νˢ = 1/(v̄p + vx·vh + σ²)        ŝ = (Y − p̂)·νˢ
        νʳ = 1/Σνˢ|X|²                r̂ = ĥ·(1 − νʳ·vx·Σνˢ) + νʳ·Φᴴ(X*·ŝ)
        ν^q = 1/mean(νˢ|H|²)          q̂ = x̂·(1 − ν^q·vh·mean νˢ) + ν^q·Fᴴ(H*·ŝ)

    These are (27) to (35) of the single-carrier paper. ŝ, νˢ, and the X and H of the last two lines are
    damped. The layer begins by denoising the symbols from the previous layer's q̂, so that a new turbo
    iteration's priors take effect at once.

    Args:
        damping: the weight of the new ŝ, νˢ, X and H; 1 is undamped.
    """

    idle_when_cold = (("onsager", "symbol_damping", "tap_damping", "tap_onsager"),)
    idle_when_primed = (("tap_damping",),)
    idle_at_first = (("symbol_onsager", "symbol_variance"), ("symbol_damping", "symbol_onsager"))

    def __init__(self, damping: float = 0.6) -> None:
        super().__init__()
        self.score_damping, self.precision_damping = Damping(damping), Damping(damping)
        self.symbol_damping, self.tap_damping = Damping(damping), Damping(damping)
        self.onsager, self.tap_onsager, self.symbol_onsager = (
            Gain("onsager"),
            Gain("onsager"),
            Gain("onsager"),
        )
        self.output_variance, self.tap_variance, self.symbol_variance = (
            Gain("variance"),
            Gain("variance"),
            Gain("variance"),
        )

    def forward(
        self, given: Blocks, old: PBiGAMPMessages, prior: TapPrior | None, layout: BlockLayout
    ) -> PBiGAMPMessages:
        """The next messages.

        Args:
            given: the blocks' unitary DFTs [rows, block length], the noise variance and the data bits' priors.
            old: the messages of the layer before.
            prior: denoises the taps. None leaves them as they are.
            layout: gives the constellation and the known symbols.
        """
        block, variances = soft_block(layout, given.llr, old.linear, old.precision)
        h, vh = torch.fft.fft(old.taps, layout.length), old.tap_variance
        x, vx = to_antennas(spectrum_of(block), h), to_antennas(block_variance(layout, variances), h)
        spread = torch.addcmul(power(h) * vx, power(x), vh)
        weight = 1 / torch.addcmul(vx * vh + given.noise, spread, self.output_variance())
        score = (
            torch.addcmul(given.spectrum, x, h, value=-1) + old.score * (spread * self.onsager())
        ) * weight
        surprise = energy(score) / weight.sum(-1, keepdim=True)

        score = blend(old.score, score, self.score_damping())
        weight = blend_positive(old.score_precision, weight, self.precision_damping())
        x, h = (
            blend(old.symbol_anchor, x, self.symbol_damping()),
            blend(old.gain_anchor, h, self.tap_damping()),
        )
        total = weight.sum(-1, keepdim=True)
        damped = (
            None if old.anchor_variance is None else blend(old.anchor_variance, vx, self.symbol_damping())
        )

        precision = (weight * power(h)).mean(-1, keepdim=True)
        own = precision - self.symbol_onsager() * vh * total / layout.length
        linear = layout.data_part(block_of(over_antennas(add_scaled(h.conj() * score, x, own), block)))
        taps, belief = old.taps, None
        if prior is not None:
            variance = 1 / (weight * power(x)).sum(-1, keepdim=True).clamp_min(TINY)
            own = (
                1 / variance - self.tap_onsager() * (vx if damped is None else damped) * total
            ) / layout.length
            estimate = torch.fft.ifft(add_scaled(x.conj() * score, h, own), norm="forward")[
                :, : taps.shape[-1]
            ]
            taps, vh, belief = denoise_taps(
                prior, scale(estimate, variance), variance * self.tap_variance(), old.belief, given.antennas
            )
        gain = self.symbol_variance()
        return PBiGAMPMessages(
            taps,
            vh,
            scale(linear, 1 / gain),
            over_antennas(precision, block) / gain,
            belief,
            score,
            weight,
            x,
            h,
            damped,
            surprise=surprise,
        )


def default_damping(layout: BlockLayout, from_pilots: bool = True) -> float:
    """0.6, or less where pilots are scarce.

    At first the factor on ĥ in r̂ is about 1 − data/pilots, so the iteration diverges once the damping passes
    about 2·pilots/data. Beside a silent guard that is 0.33. A start from the pilots needs less care.
    """
    return max(0.3 * from_pilots, min(0.6, 1.82 * layout.pilots / layout.symbols)) if layout.pilots else 0.6


class PBiGAMPEqualizer(BlockEqualizer):
    """Joint channel estimation and detection of single-carrier blocks, by parametric bilinear GAMP.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a `SingleCarrierLink` or an `UnderwaterLink`.
        prior: on the taps, whose number it sets. None makes a genie that is told them.
        layers: `PBiGAMPLayer`s in each turbo iteration.
        damping: the weight of a new value, in (0, 1]; 1 is undamped. None is 1.82·pilots/data of a block,
            where a unique word counts as pilots: at most 0.6, and at least 0.3 with `start="pilots"`. Without pilots
            it is 0.6.
        warm_start: whether each turbo iteration continues from the last, or starts cold.
        unrolling: which layers have parameters of their own.
        start: from the LMMSE taps that the `pilots` and the decoder's soft symbols give, or from ĥ = 0 (`zero`),
            which needs many layers and short blocks.
        measure_noise: whether each layer scales the noise variance by its residual's power over the expected one, so
            that what the model leaves out counts as noise. It never falls below the observation's.
    """

    @checked
    def __init__(
        self,
        layout: BlockLayout,
        prior: TapPrior | None,
        *,
        layers: Iterations = 20,
        damping: Fraction | None = None,
        warm_start: bool = False,
        unrolling: Unrolling = Unrolling(),
        start: Literal["pilots", "zero"] = "pilots",
        measure_noise: bool = False,
    ) -> None:
        damping = damping or default_damping(layout, start == "pilots")
        primed = start == "pilots" and prior is not None
        super().__init__(
            layout,
            prior,
            partial(PBiGAMPLayer, damping),
            layers,
            warm_start,
            unrolling,
            measure_noise,
            primed,
        )
        self.from_pilots = primed

    def advice(self) -> str:
        keys = ["receiver.start=pilots"] * (not self.from_pilots) + ["receiver.measure_noise=true"] * (
            not self.measure_noise
        )
        return ", ".join([*keys, "more receiver.layers", "a lower receiver.damping", "or receiver=ep"])

    def _from_pilots(self, given: Blocks, common: BlockMessages, prior: TapPrior) -> PBiGAMPMessages:
        """The taps, then half an undamped layer that detects the symbols.

        The factor on ĥ in r̂ takes out what x̂ has learned from the samples. With x̂ still at its prior there is
        nothing to take out, and that factor would turn the taps' sign. So its vx starts at zero, and grows with
        the damped X.
        """
        layout = self.layout
        block, variances = (to_antennas(each, given.spectrum) for each in soft_block(layout, given.llr))
        doubt, vx = block_doubt(layout, variances), block_variance(layout, variances)
        taps, vh = linear_taps(block_of(given.spectrum), block, doubt, given.noise, prior.power_profile())
        x, h = spectrum_of(block), torch.fft.fft(taps, layout.length)
        weight = 1 / (power(h) * vx + (power(x) + vx) * vh + given.noise)
        score = torch.addcmul(given.spectrum, x, h, value=-1) * weight
        precision = (weight * power(h)).mean(-1, keepdim=True)
        linear = layout.data_part(
            block_of(over_antennas(add_scaled(h.conj() * score, x, precision), given.llr))
        )
        precision = over_antennas(precision, given.llr)
        return PBiGAMPMessages(
            taps, vh, linear, precision, common.belief, score, weight, x, h, torch.zeros_like(vx)
        )

    def cold_start(self, given: Blocks, common: BlockMessages) -> PBiGAMPMessages:
        if self.from_pilots and self.prior is not None:
            return self._from_pilots(given, common, self.prior)
        score = torch.zeros_like(given.spectrum)
        x, h = (
            to_antennas(spectrum_of(soft_block(self.layout, given.llr)[0]), score),
            torch.fft.fft(common.taps, self.layout.length),
        )
        return PBiGAMPMessages(
            **vars(common), score=score, score_precision=score.real, symbol_anchor=x, gain_anchor=h
        )
