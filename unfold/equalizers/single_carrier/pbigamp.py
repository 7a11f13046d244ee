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
from unfold.equalizers.single_carrier.blocks import (
    Blocks,
    block_of,
    known_per_block,
    soft_blocks,
    spectrum_of,
)
from unfold.equalizers.single_carrier.joint import BlockEqualizer, BlockMessages, denoise_taps
from unfold.equalizers.single_carrier.start import linear_taps
from unfold.frames.layout import FrameLayout
from unfold.priors.prior import TapPrior


@dataclass(frozen=True)
class PBiGAMPMessages(BlockMessages):
    score: Tensor  # ŝ, [rows, antennas, M]
    score_precision: Tensor  # νˢ, [rows, antennas, M]
    symbol_anchor: Tensor  # the damped X, [rows, 1, M]
    gain_anchor: Tensor  # the damped H, [rows, antennas, M]
    anchor_variance: Tensor | None = None  # vx, damped like X after a start from the pilots, [rows, 1, 1]


def _symbol_message(
    x: Tensor, h: Tensor, score: Tensor, weight: Tensor, onsager: Tensor | float
) -> tuple[Tensor, Tensor]:
    """q̂/ν^q = x̂·(1/ν^q − onsager) + Fᴴ(H*·ŝ) and 1/ν^q = mean(νˢ|H|²), each summed over the antennas."""
    precision = (weight * power(h)).mean(-1, keepdim=True)
    linear = add_scaled(h.conj() * score, x, precision - onsager)
    if h.shape[1] > 1:
        linear, precision = (each.sum(1, keepdim=True) for each in (linear, precision))
    return block_of(linear), precision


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
        self.score_damping = Damping(damping)
        self.precision_damping = Damping(damping)
        self.symbol_damping = Damping(damping)
        self.tap_damping = Damping(damping)
        self.onsager = Gain("onsager")
        self.tap_onsager = Gain("onsager")
        self.symbol_onsager = Gain("onsager")
        self.output_variance = Gain("variance")
        self.tap_variance = Gain("variance")
        self.symbol_variance = Gain("variance")

    def forward(
        self, given: Blocks, old: PBiGAMPMessages, prior: TapPrior | None, layout: FrameLayout
    ) -> PBiGAMPMessages:
        """The next messages.

        Args:
            given: the blocks' unitary DFTs [rows, antennas, block length], the noise and the data bits' priors.
            old: the messages of the layer before.
            prior: denoises the taps. None leaves them as they are.
            layout: gives the constellation and the known symbols.
        """
        block, variances = soft_blocks(layout, given.llr, old)
        x, vx = spectrum_of(block), variances.mean(-1, keepdim=True)
        h, vh = torch.fft.fft(old.taps, layout.length), old.tap_variance
        vp = torch.addcmul(power(h) * vx, power(x), vh)
        weight = torch.addcmul(vx * vh + given.noise, vp, self.output_variance()).reciprocal()
        score = (torch.addcmul(given.spectrum, x, h, value=-1) + old.score * (vp * self.onsager())) * weight
        ratio = energy(score) / weight.sum(-1, keepdim=True) if given.measure_noise else None

        score = blend(old.score, score, self.score_damping())
        weight = blend_positive(old.score_precision, weight, self.precision_damping())
        x = blend(old.symbol_anchor, x, self.symbol_damping())
        h = blend(old.gain_anchor, h, self.tap_damping())
        anchor_variance = None
        if old.anchor_variance is not None:
            vx = anchor_variance = blend(old.anchor_variance, vx, self.symbol_damping())
        mean_weight = weight.mean(-1, keepdim=True)

        linear, precision = _symbol_message(x, h, score, weight, self.symbol_onsager() * vh * mean_weight)
        factor = 1 / self.symbol_variance()
        linear = scale(linear, factor)
        precision = precision * factor

        taps = old.taps
        belief = None
        if prior is not None:
            vr = 1 / (weight * power(x)).sum(-1, keepdim=True).clamp_min(TINY)
            own = 1 / (vr * layout.length) - self.tap_onsager() * vx * mean_weight
            r = scale(
                torch.fft.ifft(add_scaled(x.conj() * score, h, own), norm="forward")[..., : taps.shape[-1]],
                vr,
            )
            taps, vh, belief = denoise_taps(prior, given.sharing, r, vr * self.tap_variance(), old.belief)
        return PBiGAMPMessages(
            taps, vh, linear, precision, belief, score, weight, x, h, anchor_variance, residual_ratio=ratio
        )


def default_damping(layout: FrameLayout, from_pilots: bool = True) -> float:
    """0.6, or less where pilots are scarce.

    At first the factor on ĥ in r̂ is about 1 − data/pilots, so the iteration diverges once the damping passes
    about 2·pilots/data. Beside a silent guard that is 0.33. A start from the pilots needs less care.
    """
    pilots, data = known_per_block(layout)
    if not pilots.all():  # the blocks share a channel
        pilots, data = (layout.pilot_symbols() != 0).expand(layout.rows, -1).sum(), data.sum()
    share = float((pilots.double() / data).min())
    return max(0.3 * from_pilots, min(0.6, 1.82 * share)) if share else 0.6


class PBiGAMPEqualizer(BlockEqualizer):
    """Joint channel estimation and detection of single-carrier blocks, by parametric bilinear GAMP.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a single-carrier link, or of a `BlockFormat`.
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
        normalize: whether each antenna is first scaled to unit power, for samples of any scale.
    """

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior | None,
        *,
        layers: Iterations = 20,
        damping: Fraction | None = None,
        warm_start: bool = False,
        unrolling: Unrolling = Unrolling(),
        start: Literal["pilots", "zero"] = "pilots",
        measure_noise: bool = False,
        normalize: bool = False,
    ) -> None:
        layer = partial(PBiGAMPLayer, damping or default_damping(layout, start == "pilots"))
        primed = start == "pilots" and prior is not None
        super().__init__(
            layout, prior, layer, layers, warm_start, unrolling, measure_noise, primed, normalize
        )
        self.from_pilots = primed

    def advice(self) -> str:
        keys = ["receiver.start=pilots"] * (not self.from_pilots)
        keys += ["receiver.measure_noise=true"] * (not self.measure_noise)
        return ", ".join([*keys, "more receiver.layers", "a lower receiver.damping", "or receiver=ep"])

    def _from_pilots(self, given: Blocks, common: BlockMessages, prior: TapPrior) -> PBiGAMPMessages:
        """The taps, then half an undamped layer that detects the symbols.

        The factor on ĥ in r̂ takes out what x̂ has learned from the samples. With x̂ still at its prior there is
        nothing to take out, and that factor would turn the taps' sign. So its vx starts at zero, and grows with
        the damped X.
        """
        block, variances = soft_blocks(self.layout, given.llr)
        samples = block_of(given.spectrum)
        taps, vh = linear_taps(samples, block, variances, given.noise, prior.power_profile(), given.sharing)
        x, vx = spectrum_of(block), variances.mean(-1, keepdim=True)
        h = torch.fft.fft(taps, self.layout.length)
        weight = 1 / (power(h) * vx + (power(x) + vx) * vh + given.noise)
        score = torch.addcmul(given.spectrum, x, h, value=-1) * weight
        linear, precision = _symbol_message(x, h, score, weight, 0.0)
        return PBiGAMPMessages(
            taps, vh, linear, precision, common.belief, score, weight, x, h, torch.zeros_like(vx)
        )

    def cold_start(self, given: Blocks, common: BlockMessages) -> PBiGAMPMessages:
        if self.from_pilots and self.prior is not None:
            return self._from_pilots(given, common, self.prior)
        score = torch.zeros_like(given.spectrum)
        x = spectrum_of(soft_blocks(self.layout, given.llr)[0])
        h = torch.fft.fft(common.taps, self.layout.length)
        return PBiGAMPMessages(
            **vars(common), score=score, score_precision=score.real, symbol_anchor=x, gain_anchor=h
        )
