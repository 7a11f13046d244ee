"""Expectation propagation for single-carrier blocks, which learns the noise and has a network for a prior."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.amp.gamp_step import OutputMessage, Tuning
from unfold.amp.mackay import LEAST_NOISE, update_noise
from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.convergence import in_turn
from unfold.core.learnables import Damping, Gain
from unfold.core.records import Feedback, Observation, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import energy, power, scale
from unfold.equalizers.equalizer import TINY
from unfold.equalizers.single_carrier.blocks import (
    Blocks,
    BlockState,
    SingleCarrierEqualizer,
    pooled,
    soft_blocks,
)
from unfold.equalizers.single_carrier.ep import (
    TAP_STEPS,
    Denoise,
    EPMessages,
    detection_step,
    first_messages,
    symbol_step,
    tap_step,
)
from unfold.equalizers.universal.pilots import best_estimate, pilot_estimators
from unfold.equalizers.universal.pooling import denoise_together
from unfold.frames.layout import FrameLayout
from unfold.priors.universal import UniversalDenoiser

_FINAL_STEPS = 3


@dataclass(frozen=True)
class UniversalMessages(EPMessages):
    noise: Tensor  # each antenna's, the same in all blocks of a frame, [rows, antennas, 1]


def _shortened(strength: Tensor, direction: Tensor, seen: OutputMessage) -> Tensor:
    """GAMP's `direction`, shortened where the curvature along it is far over its mean, as with unscrambled data."""
    precisions = seen.residuals[1] * strength
    along = (precisions * power(torch.fft.fft(direction, precisions.shape[-1]))).sum(-1, keepdim=True)
    mean = seen.precision * energy(direction)
    return scale(direction, 1 / (along / mean.clamp_min(TINY) - 1).clamp_min(1))


class TapStep(nn.Module):
    """A GAMP step on each antenna's taps, and MacKay's step on its noise variance over a frame's `blocks`."""

    def __init__(self, blocks: int, cautious: bool) -> None:
        super().__init__()
        self.blocks = blocks
        self.cautious = cautious
        self.damping = Damping()
        self.onsager = Gain("onsager")
        self.interference = Gain("variance")
        self.variance = Gain("variance")
        self.noise_step = Gain("variance")

    def forward(self, given: Blocks, old: UniversalMessages, denoise: Denoise) -> UniversalMessages:
        tuning = Tuning(onsager=self.onsager, tap_variance=self.variance, step=self.damping)
        shorten = partial(_shortened, power(old.symbols)) if self.cautious else None
        given = given.replace(noise=old.noise)
        new, (residual, weight) = tap_step(given, old, denoise, tuning, self.interference, shorten)
        ratio = pooled(energy(residual), self.blocks) / pooled(weight.sum(-1, keepdim=True), self.blocks)
        return new.replace(noise=update_noise(old.noise, ratio, LEAST_NOISE, 1.2, self.noise_step()))


class UniversalEPLayer(nn.Module):
    """The steps of `EPLayer`, with the noise among the messages."""

    idle_when_cold = (("symbol_damping", "variance_damping", "division"),)

    def __init__(self, damping: float, blocks: int, cautious: bool) -> None:
        super().__init__()
        self.symbol_damping = Damping(damping)
        self.variance_damping = Damping(damping)
        self.step = TapStep(blocks, cautious)
        self.division = Gain("onsager")
        self.cavity = Gain("onsager")
        self.channel_error = Gain("variance")
        self.symbol_variance = Gain("variance")

    def forward(
        self,
        given: Blocks,
        old: UniversalMessages,
        denoise: Denoise,
        layout: FrameLayout,
        first: bool = False,
    ) -> UniversalMessages:
        """The `first` layer of a pass finds the symbols denoised already."""
        new = old
        if not first:
            new = symbol_step(
                layout, given.llr, old, self.division, (self.symbol_damping, self.variance_damping)
            )
        for _ in range(TAP_STEPS):
            new = self.step(given, new, denoise)
        return self.detect(given.replace(noise=new.noise), new)

    def detect(self, given: Blocks, old: UniversalMessages) -> UniversalMessages:
        return detection_step(given, old, self.cavity, self.channel_error, self.symbol_variance)


class UniversalEP(SingleCarrierEqualizer):
    """`layers` layers in each turbo iteration. The symbols and taps start afresh in each, and the noise goes on.

    A block's antennas share where the taps lie. `any_format` drops what holds only on the papers' links: that every
    block has pilots, scrambled data and a channel of its own. A pass then starts from the pilots' LMMSE taps, its
    steps are cautious, and what the blocks' channels have in common is estimated from all of them.

    Shapes: samples [frames, blocks, length] or [frames, antennas, blocks, length], and the taps likewise.
    """

    blind = True
    reports_noise = True

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        taps: int,
        *,
        layers: Iterations = 5,
        damping: Fraction = 0.7,
        unrolling: Unrolling = Unrolling(),
        any_format: bool = False,
    ) -> None:
        super().__init__(layout, normalize=True)
        self.length = taps
        self.together = layout.rows if any_format else 1
        self.denoiser = UniversalDenoiser()
        layer = partial(UniversalEPLayer, damping, layout.rows, any_format)
        self.stack = LayerStack(layer, layers, unrolling, False)
        self.last = TapStep(layout.rows, any_format)
        for learnable in self.last.modules():
            learnable.idle = True  # type: ignore[assignment]
        self.pilot_estimators = nn.ModuleList(pilot_estimators(self.layout.frame) if any_format else [])

    def advice(self) -> str:
        return "more link.pilots, or a receiver with a prior fitted to this channel"

    def _denoise(self, estimate: Tensor, variance: Tensor, belief: None) -> tuple[Tensor, Tensor, None]:
        taps, variance = denoise_together(self.denoiser, estimate, variance, self.together)
        return taps, variance.clamp_max(2), None

    def start(self, observation: Observation, truth: Sent | None) -> BlockState:
        state = super().start(observation, truth)
        samples = self._samples(state)
        taps = self._users_taps(state, samples.new_zeros(*samples.shape[:2], self.length))
        return state.replace(taps=taps, messages=best_estimate(self.pilot_estimators, self.by_frame(samples)))

    def _opening(self, given: Blocks, state: BlockState, turn: int) -> UniversalMessages:
        """The messages before a pass. From the pilots, they are the textbook's: their taps, and one detection."""
        symbols = soft_blocks(self.layout, given.llr)
        if state.messages is None:
            taps = given.spectrum.new_zeros(*given.noise.shape[:2], self.length)
            cold = first_messages(*symbols, taps, torch.ones_like(given.noise))
            return UniversalMessages(**vars(cold), noise=given.noise)
        known = state.messages.map(lambda each: each.flatten(0, 1))
        cold = UniversalMessages(
            **vars(first_messages(*symbols, known.taps, known.variance)), noise=given.noise
        )
        layer = self.stack.layer(turn, 0)
        return symbol_step(
            self.layout, given.llr, layer.detect(given.replace(noise=known.noise), cold), layer.division
        )

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        prior, belief = self.grids(feedback)
        given = self._blocks(state, belief)
        last = in_turn(
            lambda index, old: self.stack.layer(turn, index)(
                given, old, self._denoise, self.layout, index == 0
            ),
            self._opening(given, state, turn),
            self.stack.depth,
        )
        return self._demapped(state, prior, last, last.taps, last.noise)

    def final_estimates(self, state: BlockState, codeword: Tensor) -> dict[str, Tensor]:
        blocks = self.layout.rows
        block = self._decoded_blocks(codeword)
        given = self._blocks(state, block)
        cold = first_messages(block, torch.zeros_like(block.real), self._tap_rows(state), given.noise)
        new = UniversalMessages(**vars(cold), noise=given.noise)
        for _ in range(_FINAL_STEPS):
            misfit = power(given.spectrum - new.symbols * new.gain).mean(-1, keepdim=True) + 1e-9
            old = new.replace(
                score=cold.score, noise=pooled(misfit, blocks) / blocks, tap_variance=0.1 * misfit
            )
            new = self.last(given, old, self._denoise)
        noise = self.by_frame(misfit + new.tap_variance)
        return self.estimates(state.replace(taps=self._users_taps(state, new.taps), noise=noise))

    def final_taps(self, state: BlockState, codeword: Tensor) -> Tensor:
        return self.final_estimates(state, codeword)["taps"]
