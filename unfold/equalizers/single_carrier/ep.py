"""Expectation propagation on the symbols, with GAMP on the taps."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.learnables import Damping, Gain, Learnable, blend, blend_positive
from unfold.core.stack import Unrolling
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
from unfold.kernels.dispatch import fused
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
    estimate, spread, surprise = _filter(spectrum, gain, symbols, variance, noise)
    return block_of(estimate), spread, surprise


@fused()
def _filter(
    spectrum: Tensor, gain: Tensor, symbols: Tensor, variance: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    strength = power(gain)
    weight = 1 / torch.addcmul(noise, strength, variance)
    mean = (weight * strength).mean(-1, keepdim=True).clamp_min(1e-12)
    residual = torch.addcmul(spectrum, gain, symbols, value=-1) * weight
    return (
        add_scaled(symbols, gain.conj() * residual, 1 / mean),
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
    block: Tensor, variances: Tensor, linear: Tensor, precision: Tensor, gain: Learnable, count: int = 1
) -> tuple[Tensor, Tensor]:
    """The spectrum and variance of a posterior `block`, less the detector's message q̂/ν^q and 1/ν^q.

    The posterior's variance is the sum of `variances` over `count`.
    """
    extrinsic, spread = _divide(block, variances, linear, precision, gain, count)
    return spectrum_of(extrinsic), spread


@fused()
def _divide(
    block: Tensor, variances: Tensor, linear: Tensor, precision: Tensor, gain: Learnable, count: int
) -> tuple[Tensor, Tensor]:
    variance = variances.sum(-1, keepdim=True) / count
    divisor = gain() * variance
    divisor = divisor / (divisor * precision / _MOST_KEPT).clamp_min(1)
    boost = 1 / (1 - divisor * precision)
    return scale(add_scaled(block, linear, -divisor), boost), variance * boost


@fused()
def _damp(
    old: Tensor,
    new: Tensor,
    old_variance: Tensor,
    variance: Tensor,
    damping: Learnable,
    variance_damping: Learnable,
) -> tuple[Tensor, Tensor]:
    return blend(old, new, damping()), blend_positive(old_variance, variance, variance_damping())


@fused()
def _tap_score(
    spectrum: Tensor,
    noise: Tensor,
    x: Tensor,
    vx: Tensor,
    h: Tensor,
    vh: Tensor,
    score: Tensor,
    onsager: Learnable,
    interference: Learnable,
    damping: Learnable,
    tap_variance: Learnable,
) -> tuple[Tensor, Tensor, Tensor]:
    """û, the step from ĥ to r̂, and the variance of r̂."""
    cavity, strength = add_scaled(h, score, -vh * onsager()), power(x)
    weight = 1 / torch.addcmul((power(cavity) + vh) * (vx * interference()) + noise, strength, vh)
    variance = 1 / (weight * strength).sum(-1, keepdim=True).clamp_min(TINY)
    return (
        x.conj() * torch.addcmul(spectrum, x, cavity, value=-1) * weight,
        variance * damping(),
        variance * tap_variance(),
    )


@fused()
def _uncertain_channel(
    h: Tensor,
    vh: Tensor,
    score: Tensor,
    x: Tensor,
    vx: Tensor,
    noise: Tensor,
    cavity: Learnable,
    error: Learnable,
) -> tuple[Tensor, Tensor]:
    """The gains that the detector gets, and its noise."""
    return add_scaled(h, score, -vh * cavity()), torch.addcmul(noise, power(x) + vx, vh * error())


@fused()
def _natural(block: Tensor, variance: Tensor, gain: Learnable) -> tuple[Tensor, Tensor]:
    precision = 1 / (variance * gain())
    return scale(block, precision), precision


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
        """The next messages.

        Args:
            given: the blocks' unitary DFTs [rows, block length], the noise variance and the data bits' priors.
            old: the messages of the layer before.
            prior: denoises the taps. None leaves them as they are.
            layout: gives the constellation and the known symbols.
        """
        block, variances = soft_block(layout, given.llr, old.linear, old.precision)
        x, vx = divided(block, variances, old.estimate, old.precision, self.division, layout.length)
        x, vx = _damp(old.symbols, x, old.symbol_variance, vx, self.symbol_damping, self.variance_damping)

        taps, vh, belief, h, score = old.taps, old.tap_variance, old.belief, old.gain, old.score
        sent, doubt = to_antennas(x, h), to_antennas(vx, h)
        learnables = self.onsager, self.interference, self.tap_damping, self.tap_variance
        for _ in range(_TAP_STEPS if prior is not None else 0):
            assert prior is not None
            score, step, variance = _tap_score(
                given.spectrum, given.noise, sent, doubt, h, vh, score, *learnables
            )
            estimate = add_scaled(taps, torch.fft.ifft(score, norm="forward")[:, : taps.shape[-1]], step)
            taps, vh, belief = denoise_taps(prior, estimate, variance, belief, given.antennas)
            h = torch.fft.fft(taps, layout.length)

        gain, noise = _uncertain_channel(
            h, vh, score, sent, doubt, given.noise, self.cavity, self.channel_error
        )
        block, variance, surprise = _detect(given.spectrum, gain, x, vx, noise)
        block, precision = _natural(block, variance, self.symbol_variance)
        return EPMessages(
            taps, vh, layout.data_part(block), precision, belief, block, x, vx, h, score, surprise=surprise
        )


class EPEqualizer(BlockEqualizer):
    """Joint channel estimation and detection of single-carrier blocks, by expectation propagation.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a `SingleCarrierLink` or an `UnderwaterLink`.
        prior: on the taps, whose number it sets. None makes a genie that is told them.
        layers: `EPLayer`s in each turbo iteration.
        damping: the weight of the symbols' new extrinsic mean and variance, in (0, 1]; 1 is undamped.
        warm_start: whether each turbo iteration continues from the last, or starts cold.
        unrolling: which layers have parameters of their own.
        measure_noise: whether each layer scales the noise variance by its residual's power over the expected one, so
            that what the model leaves out counts as noise. It never falls below the observation's.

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

    def advice(self) -> str:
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
