"""GAMP for joint channel estimation and detection in OFDM."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from torch import Tensor, nn

from unfold.amp.gamp_step import GAMPMessages, LinearMap, TunedLayer, gamp_step, predict
from unfold.core.checks import Fraction, Iterations, NonNegative, Probability, checked
from unfold.core.convergence import iterate
from unfold.core.learnables import Gain, Learnable
from unfold.core.records import Observation, Sent
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.equalizers.equalizer import EqualizerState, block_noise, has_diverged
from unfold.equalizers.known_symbols import denoise, zero_start
from unfold.equalizers.ofdm.equalizer import MessagePassingEqualizer, SoftGains, Start, as_rows
from unfold.equalizers.ofdm.runs import tap_dft
from unfold.equalizers.ofdm.subcarriers import Guard, Subcarriers
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import twin
from unfold.priors.prior import TapPrior

_BELIEF_TOLERANCE = 0.005  # mean change of the tap states' probabilities that ends the equalizer iterations


@dataclass(frozen=True)
class GAMPState(EqualizerState):
    messages: GAMPMessages  # with rows as [frames, blocks]
    origin: GAMPMessages | None = None  # what the pilots alone gave, likewise


class GAMPLayer(TunedLayer):
    """One iteration of generalized approximate message passing, with Φ the DFT of unit-modulus entries.

        p̂ = Φx̂ − μᶻ·û        (û, μᵘ) = output step(y, p̂, μᶻ)
        μʳ = 1/Σμᵘ           r̂ = x̂ + μʳ·Φᴴû        (x̂, μˣ) = prior(r̂, μʳ)

    With every gain and damping at 1 this is Table 1 of the clustered-OFDM paper. The linear steps and the
    learnables are those of `unfold.amp.GAMPLayer`; the output step sums over each subcarrier's unknown symbol.

    Args:
        damping: the weight of the new û, Σμᵘ and x̂ against the old ones; 1 is undamped.
        guard: what keeps μᵘ, which can be negative, from doing harm. `clip` holds each at 0.01/μᶻ or more;
            `floor` holds only their sum, at half of what the known bits give.

    Examples:
        >>> round(GAMPLayer(damping=0.7).tap_damping().item(), 3)
        0.7
    """

    idle_when_cold = (("onsager", "tap_damping"),)

    def __init__(self, damping: float = 1.0, guard: Guard = "clip") -> None:
        super().__init__(damping)
        self.guard = guard

    def forward(
        self, given: Subcarriers, old: GAMPMessages, prior: TapPrior, layout: FrameLayout
    ) -> GAMPMessages:
        """The messages after this iteration, with one OFDM symbol a row.

        Args:
            given: the samples [rows, N], their noise variance [rows, 1] and the bits' LLRs [rows, bits, N].
            old: the messages before it, with taps [rows, L].
            prior: the denoiser of the taps.
            layout: the frame's format, for its constellation and its number of known bits.
        """
        dft = tap_dft(layout, old.taps.shape[-1])
        output = partial(given.output, layout, self.guard)
        return gamp_step(old, dft, output, partial(denoise, prior), self._tuning())[0]


class Readout(nn.Module):
    """The soft gains that the demapper gets: mean Φx̂ − cavity·μᶻ·û, variance gain·μᶻ.

    The paper's (12) has `cavity` 0. At 1 the mean is p̂, which leaves out the subcarrier's own sample.
    """

    def __init__(self, cavity: float) -> None:
        super().__init__()
        self.cavity = Learnable("onsager", cavity)
        self.variance = Gain("variance")

    def forward(self, messages: GAMPMessages, dft: LinearMap) -> tuple[Tensor, Tensor]:
        gain = dft.forward(messages.taps)
        return predict(gain, messages.variance, messages.score, 1.0, self.cavity, self.variance)


def _beliefs_settled(old: GAMPMessages, new: GAMPMessages) -> Tensor:
    return (new.belief - old.belief).abs().flatten(1).mean(1) < _BELIEF_TOLERANCE


class GAMPEqualizer(MessagePassingEqualizer):
    """Joint channel estimation and detection for OFDM, y = s·Φx + noise, with unknown taps x and symbols s.

    Each turbo iteration runs up to `equalizer_iterations` rounds, each of up to `layers` of `GAMPLayer` and one
    update of the prior, and then demaps with the soft gains. Samples are complex, [frames, blocks, subcarriers].

    Args:
        layout: the frame's format: its constellation, pilots and known bits.
        prior: the prior on the taps, which also sets their number.
        layers: at most so many GAMP iterations in a round.
        equalizer_iterations: at most so many rounds. A prior that keeps no belief gets one.
        damping: each layer's weight of new values against old ones; 1 is undamped.
        guard: how the layers keep their precision positive, `clip` or `floor`; see `GAMPLayer`.
        cavity: the demapper gets the gains Φx̂ − cavity·μᶻ·û. The paper has 0; at 1 each subcarrier's own
            sample is left out.
        warm_start: whether a turbo iteration continues from the last one's estimate, if that fits the samples.
            Otherwise it starts afresh, as in the paper.
        prior_update: whether the prior's belief is renewed after each `round` or after each `layer`.
        tolerance: the taps have settled when the energy of their change is under this share of both their own
            energy and their variance.
        early_stop: whether a round ends when the taps settle, and the rounds end when the prior's beliefs do.
        unrolling: which layers and turbo iterations have parameters of their own.
        start: from x̂ = 0 (`zero`), as in the paper, or from GAMP on the `pilots` alone, where there are any.
        noise_floor: the layers take the noise variance to be at least this times the squared half distance
            between points, which keeps trained values within the levels that they know.

    Examples:
        >>> import unfold
        >>> link, receiver = unfold.build("link=ofdm_uwb", "receiver=gamp", "device=cpu")
        >>> GAMPEqualizer(link.layout, receiver.equalizer.prior, layers=8, damping=0.7).stack.depth
        8
    """

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior,
        *,
        layers: Iterations = 15,
        equalizer_iterations: Iterations = 5,
        damping: Fraction = 1.0,
        guard: Guard = "clip",
        cavity: Probability = 0.0,
        warm_start: bool = False,
        prior_update: Literal["round", "layer"] = "round",
        tolerance: NonNegative = 0.01,
        early_stop: bool = True,
        unrolling: Unrolling = Unrolling(),
        start: Start = "zero",
        noise_floor: NonNegative = 0.0,
    ) -> None:
        super().__init__(layout, prior, tolerance, early_stop, start, noise_floor)
        self.warm_start = warm_start
        self.prior_update = prior_update
        self.rounds = equalizer_iterations if prior.start(1) is not None else 1
        make_layer = partial(GAMPLayer, damping, guard)
        self.stack = LayerStack(
            make_layer, layers, unrolling, warm_start or self.rounds > 1, self.from_pilots
        )
        self.readouts = nn.ModuleList(Readout(cavity) for _ in range(unrolling.passes))

    def cold_start(self, samples: Tensor, belief: Tensor | None) -> GAMPMessages:
        """The messages at x̂ = 0.

        Args:
            samples: one OFDM symbol a row, [rows, N].
            belief: the prior's, if it keeps one.
        """
        return zero_start(self.prior, samples, belief)

    def start(self, observation: Observation, truth: Sent | None) -> GAMPState:
        """The state before the first turbo iteration.

        Args:
            observation: the samples [frames, blocks, N] and their noise variance [frames].
            truth: not used.
        """
        messages = self._first_messages(observation).map(self.by_frame)
        return GAMPState(observation, messages.taps, messages, messages if self.from_pilots else None)

    def _afresh(self, state: GAMPState, samples: Tensor, belief: Tensor | None) -> GAMPMessages:
        if state.origin is None:
            return self.cold_start(samples, belief)
        return state.origin.map(as_rows).replace(belief=belief)

    def _belief(self, state: GAMPState) -> Tensor | None:
        return state.messages.map(as_rows).belief

    def _update_prior(self, messages: GAMPMessages) -> GAMPMessages:
        belief = self.prior.update(messages.estimate, messages.estimate_variance, messages.belief)
        return messages.replace(belief=belief)

    @twin(
        "gamp",
        "gamp",
        applies=lambda self, *_, **__: self._suits_kernels(GAMPLayer) and self.prior_update == "round",
        variant=lambda self, *_, **__: self.layout.constellation.bits,
    )
    def run_layers(self, given: Subcarriers, messages: GAMPMessages, turn: int) -> GAMPMessages:
        """The messages after one round's layers.

        Args:
            given: the samples, their noise variance and the bits' LLRs, with one OFDM symbol a row.
            messages: those before the round.
            turn: the turbo iteration, from 0.
        """

        def layer(index: int, given: Subcarriers, old: GAMPMessages) -> GAMPMessages:
            new = self.stack.layer(turn, index)(given, old, self.prior, self.layout)
            return self._update_prior(new) if self.prior_update == "layer" else new

        return iterate(
            layer, given, messages, self.stack.depth, self._settled if self.stops_early() else None
        )

    def estimate(self, given: Subcarriers, messages: GAMPMessages, turn: int) -> GAMPMessages:
        """The messages after one turbo iteration's rounds.

        Args:
            given: the samples, their noise variance and the bits' LLRs, with one OFDM symbol a row.
            messages: those before the first round.
            turn: the turbo iteration, from 0.
        """

        def one_round(_: int, given: Subcarriers, old: GAMPMessages) -> GAMPMessages:
            new = self.run_layers(given, old, turn)
            return new if self.prior_update == "layer" else self._update_prior(new)

        settled = _beliefs_settled if self.stops_early() else None
        return iterate(one_round, given, messages, self.rounds, settled)

    def _soft_gains(self, state: GAMPState, belief: Tensor, turn: int) -> tuple[SoftGains, GAMPState]:
        samples = as_rows(state.observation.samples)
        given = self._subcarriers(samples, self._noise(state.observation), belief)
        messages = state.messages.map(as_rows)
        if turn and not self.warm_start:
            messages = self._afresh(state, samples, messages.belief)
        messages = self.estimate(given, messages, turn)
        taps = messages.taps
        gain, variance = for_turn(self.readouts, turn)(messages, tap_dft(self.layout, self.length))
        told = block_noise(state.observation)
        extra = given.replace(noise=told).unexplained_noise(self.layout, gain, variance)
        if self.warm_start:
            failed = has_diverged(taps, samples) | (extra.mean(-1) > told[:, 0])
            messages = messages.unless(failed, self._afresh(state, samples, self.prior.start(len(samples))))
        state = state.replace(taps=self.by_frame(taps), messages=messages.map(self.by_frame))
        return SoftGains(samples, given.noise + extra, gain, variance), state
