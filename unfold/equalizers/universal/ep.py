"""Expectation propagation for single-carrier blocks on any number of antennas, with a learned denoiser on the taps.

Values of an antenna are [frames, antennas, blocks, ...], and those of the symbols [frames, 1, blocks, ...]. Each
antenna is scaled to unit power, and has a noise variance of its own.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.convergence import in_turn
from unfold.core.learnables import Damping, Gain, blend, blend_positive
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import add_scaled, energy, power, scale
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.single_carrier.blocks import block_of, block_variance, soft_block, spectrum_of
from unfold.equalizers.single_carrier.ep import divided
from unfold.equalizers.universal.blind import FIRST_NOISE, BlindEqualizer, BlindState, level_of, next_noise
from unfold.frames.layout import FrameLayout
from unfold.links.single_carrier import BlockLayout

_TAP_STEPS, _FINAL_STEPS = 2, 3
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class Taps(Record):
    taps: Tensor  # ĥ, [..., L]
    variance: Tensor  # Σνʰ, [..., 1]
    gain: Tensor  # H, [..., M]
    score: Tensor  # û, [..., M]
    noise: Tensor  # [frames, antennas, 1, 1]


@dataclass(frozen=True)
class Messages(Record):
    channel: Taps
    linear: Tensor  # q̂/ν^q, [..., M]
    precision: Tensor  # 1/ν^q, [..., 1]
    symbols: Tensor  # X̃, [..., M]
    symbol_variance: Tensor  # ṽ, [..., 1]


class TapStep(nn.Module):
    """A GAMP step on each antenna's taps, with the symbols' error as noise; and a step on its noise variance."""

    def __init__(self) -> None:
        super().__init__()
        self.damping, self.onsager, self.interference = Damping(), Gain("onsager"), Gain("variance")
        self.variance, self.noise_step = Gain("variance"), Gain("variance")

    def forward(
        self, spectrum: Tensor, x: Tensor, vx: Tensor, old: Taps, owner: "UniversalEP", least: float
    ) -> Taps:
        cavity, strength = add_scaled(old.gain, old.score, -old.variance * self.onsager()), power(x)
        disturbance = (power(cavity) + old.variance) * (vx * self.interference()) + old.noise
        weight = 1 / torch.addcmul(disturbance, strength, old.variance)
        residual = torch.addcmul(spectrum, x, cavity, value=-1) * weight
        surprise = energy(residual).sum(2, keepdim=True) / weight.sum((2, 3), keepdim=True)
        score, variance = x.conj() * residual, 1 / (weight * strength).sum(-1, keepdim=True).clamp_min(TINY)
        matched = torch.fft.ifft(score, norm="forward")[..., : owner.length]
        step = owner.stable_step(variance * self.damping(), matched, weight, strength)
        taps, variances = owner.denoise(add_scaled(old.taps, matched, step), variance * self.variance())
        noise = next_noise(old.noise, surprise, self.noise_step(), least)
        return Taps(taps, variances.clamp_max(2), torch.fft.fft(taps, spectrum.shape[-1]), score, noise)


class UniversalEPLayer(nn.Module):
    """`EPLayer`, whose detector combines the antennas in each bin by their precisions."""

    idle_when_cold = (("symbol_damping", "variance_damping", "division"),)

    def __init__(self, damping: float) -> None:
        super().__init__()
        self.symbol_damping, self.variance_damping, self.step = Damping(damping), Damping(damping), TapStep()
        self.division, self.cavity = Gain("onsager"), Gain("onsager")
        self.channel_error, self.symbol_variance = Gain("variance"), Gain("variance")

    def forward(self, spectrum: Tensor, llr: Tensor, old: Messages, owner: "UniversalEP") -> Messages:
        block, posterior = owner.posterior(llr, old.linear, old.precision)
        x, vx = divided(block, posterior, old.linear, old.precision, self.division)
        x = blend(old.symbols, x, self.symbol_damping())
        vx, own = blend_positive(old.symbol_variance, vx, self.variance_damping()), old.channel
        for _ in range(_TAP_STEPS):
            own = self.step(spectrum, x, vx, own, owner, _LEAST_NOISE)
        return self.detect(spectrum, x, vx, own)

    def detect(self, spectrum: Tensor, x: Tensor, vx: Tensor, own: Taps) -> Messages:
        """LMMSE on the symbols, less their prior, with the taps' error as noise."""
        gain = add_scaled(own.gain, own.score, -own.variance * self.cavity())
        trust = 1 / torch.addcmul(own.noise, power(x) + vx, own.variance * self.channel_error())
        strength = (power(gain) * trust).sum(1, keepdim=True)
        matched = (gain.conj() * torch.addcmul(spectrum, gain, x, value=-1) * trust).sum(1, keepdim=True)
        weight = 1 / (1 + strength * vx)
        share = (weight * strength).mean(-1, keepdim=True)
        factor = 1 / (weight.mean(-1, keepdim=True) * self.symbol_variance())
        return Messages(
            own, scale(block_of(add_scaled(matched * weight, x, share)), factor), share * factor, x, vx
        )


class UniversalEP(BlindEqualizer):
    """`layers` layers in each turbo iteration. The symbols and taps start afresh in each, and the noise goes on.

    This class serves a link's layout, with a channel of its own in each block and at each antenna.

    Shapes: samples [frames, blocks, length] or [frames, antennas, blocks, length], and the taps likewise.
    """

    layout: BlockLayout
    combines = True
    amplitude = 1.0  # of the sent symbols, over those of the layout

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        taps: int,
        *,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout, taps)
        self.stack, self.last = (
            LayerStack(partial(UniversalEPLayer, damping), layers, unrolling, False),
            TapStep(),
        )
        for learnable in self.last.modules():
            learnable.idle = True  # type: ignore[assignment]

    def by_antenna(self, samples: Tensor) -> Tensor:
        return samples if samples.ndim == 4 else samples[:, None]

    def posterior(self, llr: Tensor, linear: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks' means, and each one's mean variance, under the LLRs that `to_grid` gives."""
        seen = self.layout.data_part(linear).flatten(0, 2), precision.flatten(0, 2)
        block, variances = soft_block(self.layout, llr.flatten(0, 1), *seen)
        return block.view(linear.shape), block_variance(self.layout, variances).view(precision.shape)

    def demap(self, prior: Tensor, linear: Tensor, precision: Tensor) -> Tensor:
        variance = 1 / precision[:, 0].clamp_min(1e-6)
        return self.layout.constellation.demap(
            scale(self.layout.data_part(linear[:, 0]), variance), variance, prior=prior
        )

    def denoise(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The taps, and the sum of their variances. A block's antennas share where the taps lie."""
        both = self.denoiser(*(each.transpose(1, 2).flatten(0, 1) for each in (estimate, variance)))
        taps, variances = (each.unflatten(0, (-1, estimate.shape[2])).transpose(1, 2) for each in both)
        return taps, variances.sum(-1, keepdim=True)

    def stable_step(self, step: Tensor, direction: Tensor, weight: Tensor, strength: Tensor) -> Tensor:
        """How far the taps move along `direction`. A link's symbols are white enough for GAMP's own `step`."""
        return step

    def spectrum(self, state: BlindState) -> Tensor:
        return spectrum_of(self.by_antenna(state.observation.samples) / state.level)

    def _unknown(self, spectrum: Tensor) -> Taps:
        zero, one = torch.zeros_like(spectrum), torch.ones_like(spectrum.real[..., :1])
        return Taps(zero[..., : self.length], one, zero, zero, FIRST_NOISE * one[:, :, :1])

    def _state(self, state: BlindState, channel: Taps) -> BlindState:
        taps = channel.taps * (state.level / self.amplitude)
        return state.replace(taps=taps.reshape(*state.observation.samples.shape[:-1], -1), messages=channel)

    def start(self, observation: Observation, truth: Sent | None) -> BlindState:
        state = BlindState(observation, None, level_of(self.by_antenna(observation.samples)), None)
        return self._state(state, self._unknown(self.spectrum(state)))

    def opening(self, spectrum: Tensor, belief: Tensor, noise: Tensor, turn: int) -> Messages:
        """The messages before a turbo iteration's first layer."""
        linear = torch.zeros_like(spectrum[:, :1])
        precision = linear.real[..., :1]
        block, variance = self.posterior(belief, linear, precision)
        unknown = self._unknown(spectrum).replace(noise=noise)
        return Messages(unknown, linear, precision, spectrum_of(block), variance)

    def forward(self, state: BlindState, feedback: Feedback, turn: int) -> tuple[Tensor, BlindState]:
        spectrum = self.spectrum(state)
        belief = self.layout.to_grid(feedback.belief)
        messages = in_turn(
            lambda index, old: self.stack.layer(turn, index)(spectrum, belief, old, self),
            self.opening(spectrum, belief, state.messages.noise, turn),
            self.stack.depth,
        )
        llr = self.demap(self.layout.to_grid(feedback.extrinsic), messages.linear, messages.precision)
        return self.layout.from_grid(llr), self._state(state, messages.channel)

    def estimates(self, state: BlindState) -> dict[str, Tensor]:
        noise = (state.messages.noise * state.level.square()).mean((1, 2, 3))
        return super().estimates(state) | {"noise_variance": noise}

    def final_estimates(self, state: BlindState, codeword: Tensor) -> dict[str, Tensor]:
        spectrum, own = self.spectrum(state), state.messages
        x = spectrum_of(self.layout.modulate(codeword)).view(len(spectrum), 1, *spectrum.shape[2:])
        for _ in range(_FINAL_STEPS):
            misfit = power(spectrum - x * own.gain).mean(-1, keepdim=True) + 1e-9
            own = own.replace(score=0 * own.score, noise=misfit.mean(2, keepdim=True), variance=0.1 * misfit)
            own = self.last(spectrum, x, 0 * misfit[:, :1], own, self, 1e-9)
        own = own.replace(noise=(misfit + own.variance).mean(2, keepdim=True))
        return self.estimates(self._state(state, own))

    def final_taps(self, state: BlindState, codeword: Tensor) -> Tensor:
        return self.final_estimates(state, codeword)["taps"]
