"""Expectation propagation on the symbols, with GAMP on the taps. Its three steps serve every EP equalizer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from unfold.amp.dft import PartialDFT
from unfold.amp.expectation_propagation import gaussian_division, lmmse_step
from unfold.amp.gamp_step import GAMPMessages, OutputMessage, Tuning, gamp_step
from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.learnables import Damping, Gain, Learnable, blend, blend_positive
from unfold.core.stack import Unrolling
from unfold.core.tensors import add_scaled, power
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.single_carrier.blocks import Blocks, block_of, soft_blocks, spectrum_of
from unfold.equalizers.single_carrier.joint import BlockEqualizer, BlockMessages, denoise_taps
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import fused
from unfold.priors.prior import TapPrior

TAP_STEPS = 2  # in each layer


@dataclass(frozen=True)
class EPMessages(BlockMessages):
    block: Tensor  # x̃, the extrinsic mean of the symbols' denoiser, [rows, 1, M]
    symbols: Tensor  # X̃, its spectrum
    symbol_variance: Tensor  # ṽ, [rows, 1, 1]
    gain: Tensor  # H, [rows, antennas, M]
    score: Tensor  # û of the steps on the taps, [rows, antennas, M]


Messages = TypeVar("Messages", bound=EPMessages)
Denoise = Callable[[Tensor, Tensor, Any], tuple[Tensor, Tensor, Any]]


def first_messages(
    block: Tensor, variances: Tensor, taps: Tensor, variance: Tensor, belief: Any = None
) -> EPMessages:
    """Before anything is detected: a soft `block` with its symbols' `variances`, and `taps` with their `variance`."""
    size = block.shape[-1]
    vx = variances.mean(-1, keepdim=True)
    detected = torch.zeros_like(block), torch.zeros_like(vx)
    score = block.new_zeros(*variance.shape[:2], size)
    return EPMessages(
        taps, variance, *detected, belief, block, spectrum_of(block), vx, torch.fft.fft(taps, size), score
    )


@fused()
def _extrinsic(
    mean: Tensor,
    variances: Tensor,
    linear: Tensor,
    precision: Tensor,
    old_mean: Tensor,
    old_variance: Tensor,
    division: Learnable,
    *dampings: Any,
) -> tuple[Tensor, Tensor]:
    mean, variance = gaussian_division(mean, variances.mean(-1, keepdim=True), linear, precision, division())
    if not dampings:
        return mean, variance
    of_mean, of_variance = (each() if callable(each) else each for each in dampings)
    return blend(old_mean, mean, of_mean), blend_positive(old_variance, variance, of_variance)


def symbol_step(
    layout: FrameLayout,
    llr: Tensor,
    old: Messages,
    division: Learnable,
    dampings: tuple[Learnable | Tensor, ...] = (),
) -> Messages:
    """x̃ and ṽ: the symbols' posterior, divided by the detector's message. There may be `dampings` for the two."""
    before = old.linear, old.precision, old.block, old.symbol_variance
    block, variance = _extrinsic(*soft_blocks(layout, llr, old), *before, division, *dampings)
    return old.replace(block=block, symbols=spectrum_of(block), symbol_variance=variance)


@fused()
def _soft_symbol_output(
    y: Tensor, noise: Tensor, x: Tensor, vx: Tensor, interference: Learnable, h: Tensor, vh: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """û = X̃*·w·(Y − X̃·p̂) and Σμᵘ = Σw·|X̃|², with 1/w = |X̃|²·νʰ + (|p̂|² + νʰ)·ṽ + σ². Also w·(Y − X̃·p̂), and w."""
    strength = power(x)
    weight = torch.addcmul(
        torch.addcmul(noise, power(h) + vh, vx * interference()), strength, vh
    ).reciprocal()
    residual = torch.addcmul(y, x, h, value=-1) * weight
    return x.conj() * residual, (weight * strength).sum(-1, keepdim=True).clamp_min(TINY), residual, weight


def tap_step(
    given: Blocks,
    old: Messages,
    denoise: Denoise,
    tuning: Tuning,
    interference: Learnable,
    shorten: Callable[[Tensor, OutputMessage], Tensor] | None = None,
) -> tuple[Messages, tuple[Tensor, Tensor]]:
    """A GAMP step on the taps, with the symbols' error as noise. Also gives its weighted residual, and the weights."""

    def output(h: Tensor, vh: Tensor) -> OutputMessage:
        x, vx = old.symbols, old.symbol_variance
        score, precision, *residuals = _soft_symbol_output(
            given.spectrum, given.noise, x, vx, interference, h, vh
        )
        return OutputMessage(score, precision, residuals)

    dft = PartialDFT(old.gain.shape[-1], columns=old.taps.shape[-1])
    start = GAMPMessages(old.taps, old.tap_variance, old.score, belief=old.belief)
    new, seen = gamp_step(start, dft, output, denoise, tuning, gain=old.gain, shorten=shorten)
    gain = dft.forward(new.taps)
    return old.replace(
        taps=new.taps, tap_variance=new.variance, belief=new.belief, gain=gain, score=new.score
    ), seen.residuals


@fused()
def _detect(
    y: Tensor,
    noise: Tensor,
    x: Tensor,
    vx: Tensor,
    h: Tensor,
    vh: Tensor,
    score: Tensor,
    cavity: Learnable,
    error: Learnable,
    variance: Learnable,
    measure: bool,
) -> tuple[Tensor, ...]:
    """Each bin's gain is what it would be had the bin not been seen, H − νʰ·û. Its noise is σ² + (|X̃|² + ṽ)·νʰ."""
    gain = add_scaled(h, score, -vh * cavity())
    noise = torch.addcmul(noise, power(x) + vx, vh * error())
    return lmmse_step(y, gain, noise, x, vx, measure, variance())


def detection_step(
    given: Blocks,
    old: Messages,
    cavity: Learnable,
    error: Learnable,
    variance: Learnable,
    measure: bool = False,
) -> Messages:
    """q̂ and ν^q: LMMSE in the frequency domain, with the channel's error as noise, divided by its prior (x̃, ṽ)."""
    beliefs = old.symbols, old.symbol_variance, old.gain, old.tap_variance, old.score
    linear, precision, *ratio = _detect(
        given.spectrum, given.noise, *beliefs, cavity, error, variance, measure
    )
    return old.replace(
        linear=block_of(linear), precision=precision, residual_ratio=ratio[0] if measure else None
    )


class EPLayer(nn.Module):
    """One iteration of expectation propagation on the symbols, with GAMP on the taps.

    It denoises the symbols and divides out what the detector said; takes two GAMP steps on the taps, with the
    symbols' error as noise; then detects linearly, with the channel's error as noise.

    Args:
        damping: the weight of the symbols' new extrinsic mean and variance; 1 is undamped.
    """

    idle_when_cold = (("symbol_damping", "variance_damping", "division"),)

    def __init__(self, damping: float = 0.7) -> None:
        super().__init__()
        self.symbol_damping = Damping(damping)
        self.variance_damping = Damping(damping)
        self.tap_damping = Damping()
        self.division = Gain("onsager")
        self.onsager = Gain("onsager")
        self.cavity = Gain("onsager")
        self.interference = Gain("variance")
        self.tap_variance = Gain("variance")
        self.channel_error = Gain("variance")
        self.symbol_variance = Gain("variance")

    def forward(
        self, given: Blocks, old: EPMessages, prior: TapPrior | None, layout: FrameLayout
    ) -> EPMessages:
        """The next messages.

        Args:
            given: the blocks' unitary DFTs [rows, antennas, block length], the noise and the data bits' priors.
            old: the messages of the layer before.
            prior: denoises the taps. None leaves them as they are.
            layout: gives the constellation and the known symbols.
        """
        new = symbol_step(layout, given.llr, old, self.division, (self.symbol_damping, self.variance_damping))
        if prior is not None:
            denoise = partial(denoise_taps, prior, given.sharing)
            tuning = Tuning(onsager=self.onsager, tap_variance=self.tap_variance, step=self.tap_damping)
            for _ in range(TAP_STEPS):
                new, _ = tap_step(given, new, denoise, tuning, self.interference)
        gains = self.cavity, self.channel_error, self.symbol_variance
        return detection_step(given, new, *gains, given.measure_noise)


class EPEqualizer(BlockEqualizer):
    """Joint channel estimation and detection of single-carrier blocks, by expectation propagation.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a single-carrier link, or of a `BlockFormat`.
        prior: on the taps, whose number it sets. None makes a genie that is told them.
        layers: `EPLayer`s in each turbo iteration.
        damping: the weight of the symbols' new extrinsic mean and variance, in (0, 1]; 1 is undamped.
        warm_start: whether each turbo iteration continues from the last, or starts cold.
        unrolling: which layers have parameters of their own.
        measure_noise: whether each layer scales the noise variance by its residual's power over the expected one, so
            that what the model leaves out counts as noise. It never falls below the observation's.
        normalize: whether each antenna is first scaled to unit power, for samples of any scale.

    Examples:
        >>> import torch, unfold
        >>> link = unfold.links.SingleCarrierLink(unfold.channels.DopplerChannel(8), block_length=128, pilots=32)
        >>> equalizer = EPEqualizer(link.layout, unfold.priors.EMPrior(8))
        >>> receiver = unfold.TurboReceiver(equalizer, unfold.BPDecoder(link.code))
        >>> sent, observation = link.simulate(2, ebn0_db=20.0, generator=torch.Generator().manual_seed(0))
        >>> torch.equal(receiver(observation).bits, sent.bits)
        True
    """

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior | None,
        *,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        warm_start: bool = False,
        unrolling: Unrolling = Unrolling(),
        measure_noise: bool = False,
        normalize: bool = False,
    ) -> None:
        layer = partial(EPLayer, damping)
        super().__init__(
            layout, prior, layer, layers, warm_start, unrolling, measure_noise, normalize=normalize
        )

    def advice(self) -> str:
        keys = ["receiver.measure_noise=true"] * (not self.measure_noise)
        return ", ".join([*keys, "more receiver.layers", "or more link.pilots"])

    def cold_start(self, given: Blocks, common: BlockMessages) -> EPMessages:
        symbols = soft_blocks(self.layout, given.llr)
        return first_messages(*symbols, common.taps, common.tap_variance, common.belief)
