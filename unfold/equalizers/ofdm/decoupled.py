"""OFDM baselines and bounds that estimate the channel once, apart from decoding."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from unfold.core.checks import Iterations, checked
from unfold.core.errors import SettingError
from unfold.core.records import Feedback, Observation, Sent, true_taps
from unfold.core.tensors import constant, energy, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise
from unfold.equalizers.lasso import best_on_path, lasso_path, penalty_grid
from unfold.equalizers.linear import gram_matrix, linear_estimate, matched_filter
from unfold.equalizers.ofdm.subcarriers import zero_forced
from unfold.frames.layout import FrameLayout


@dataclass(frozen=True)
class GainState(EqualizerState):
    gain: Tensor  # [frames, blocks, N or 1]
    variance: Tensor  # of the gain's error; broadcasts against it


class Demapper(Equalizer):
    """Demaps with gains that are fixed at the start. By itself it takes them to be one: no fading."""

    reads_belief = False

    def start(self, observation: Observation, truth: Sent | None) -> GainState:
        one = torch.ones_like(observation.samples[..., :1])
        return GainState(observation, None, one, torch.zeros_like(one.real))

    def forward(self, state: GainState, feedback: Feedback, turn: int) -> tuple[Tensor, GainState]:
        samples = state.observation.samples
        noise = state.observation.noise_variance[:, None, None]
        prior = self.layout.to_grid(feedback.extrinsic)
        llr = self.layout.constellation.demap(samples, noise, state.gain, state.variance, prior)
        return self.layout.from_grid(llr), state

    def equalized(self, state: GainState, feedback: Feedback) -> Tensor:
        return zero_forced(state.observation.samples, state.gain)

    def with_taps(self, observation: Observation, taps: Tensor, variance: Tensor) -> GainState:
        return GainState(observation, taps, torch.fft.fft(taps, self.layout.symbols), variance)

    def with_true_error(self, observation: Observation, taps: Tensor, truth: Sent | None) -> GainState:
        """The papers' genie-aided variance: the mean squared error of the gains, ‖x̂ − x‖²."""
        return self.with_taps(observation, taps, energy(taps - true_taps(truth)))


class KnownChannel(Demapper):
    """The bound of a receiver that is told the taps."""

    genie = True

    def start(self, observation: Observation, truth: Sent | None) -> GainState:
        return self.with_true_error(observation, true_taps(truth), truth)


def _need_pilots(layout: FrameLayout) -> None:
    if layout.pilots == 0:
        raise SettingError("link.pilots", "this receiver estimates the channel from pilots alone; set some")


class LMMSEEqualizer(Demapper):
    """LMMSE taps from the pilots and the power profile [taps].

    The demapper gets each gain's error variance from the `model`, or the paper's `genie` value.
    """

    is_bound = False

    @checked
    def __init__(
        self, layout: FrameLayout, profile: Tensor, *, variance: Literal["model", "genie"] = "model"
    ) -> None:
        super().__init__(layout)
        _need_pilots(layout)
        self.profile = constant(profile)
        self.genie = variance == "genie"

    def advice(self) -> str:
        pilots = (
            "as many link.pilots as taps" if self.layout.pilots < len(self.profile) else "more link.pilots"
        )
        return f"{pilots}, or receiver=gamp"

    def start(self, observation: Observation, truth: Sent | None) -> GainState:
        pilots = self.layout.pilot_symbols()[None]
        noise = observation.noise_variance[:, None]
        taps, variance = linear_estimate(observation.samples, pilots, self.profile[None], noise)
        return (
            self.with_true_error(observation, taps, truth)
            if self.genie
            else self.with_taps(observation, taps, variance)
        )


class SupportGenie(Demapper):
    """MMSE taps for a genie that knows which are not zero; those have the given variances [taps].

    It uses the pilots, or with `knows_bits` every subcarrier and the true symbols.
    """

    genie = True

    def __init__(self, layout: FrameLayout, variances: Tensor, knows_bits: bool) -> None:
        super().__init__(layout)
        if not knows_bits:
            _need_pilots(layout)
        self.variances = constant(variances)
        self.knows_bits = knows_bits
        self.is_bound = knows_bits

    def start(self, observation: Observation, truth: Sent | None) -> GainState:
        profile = self.variances * (true_taps(truth).flatten(0, 1) != 0)
        assert truth is not None
        symbols = truth.symbols.flatten(0, 1) if self.knows_bits else self.layout.pilot_symbols()[None]
        samples = observation.samples.flatten(0, 1)[:, None]
        taps = linear_estimate(samples, symbols, profile, block_noise(observation), variances=False)[0]
        return self.with_true_error(observation, self.by_frame(taps[:, 0]), truth)


class LassoEqualizer(Demapper):
    """LASSO taps from the pilots. For each OFDM symbol a genie picks the best of `penalties` penalties."""

    genie = True
    is_bound = False

    @checked
    def __init__(
        self, layout: FrameLayout, taps: int, *, penalties: Iterations = 24, steps: Iterations = 25
    ) -> None:
        super().__init__(layout)
        _need_pilots(layout)
        self.length = taps
        self.penalties = penalties
        self.steps = steps
        gram = gram_matrix(power(layout.pilot_symbols()).double().cpu(), taps)
        self.lipschitz = float(torch.linalg.eigvalsh(gram)[-1])

    def start(self, observation: Observation, truth: Sent | None) -> GainState:
        pilots = self.layout.pilot_symbols()
        target = true_taps(truth).flatten(0, 1)
        matched = matched_filter(observation.samples.flatten(0, 1), pilots, self.length)
        gram = gram_matrix(power(pilots), self.length).mT.contiguous()
        grid = penalty_grid(matched, (block_noise(observation) * energy(pilots)).sqrt(), self.penalties)
        path = lasso_path(lambda taps: taps @ gram, matched, self.lipschitz, grid, self.steps)
        taps = best_on_path(path, lambda taps: energy(taps - target))
        return self.with_true_error(observation, self.by_frame(taps), truth)
