"""GAMP for joint channel estimation and detection in OFDM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from torch import Tensor, nn

from unfold.amp.dft import PartialDFT
from unfold.amp.steps import Damped, GAMPSteps, predict
from unfold.core.checks import Fraction, Iterations, NonNegative, Probability, checked
from unfold.core.convergence import iterate
from unfold.core.learnables import Gain, Learnable
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.equalizers.equalizer import TINY, Equalizer, EqualizerState, block_noise, has_diverged
from unfold.equalizers.known_symbols import (
    GAMPMessages,
    KnownSymbols,
    has_fused_kernel,
    known_symbol_gamp,
    refit,
    taps_settled,
    zero_start,
)
from unfold.equalizers.ofdm.misfit import unexplained_noise
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import cuda_kernel, load_kernel, use_kernel
from unfold.modulation.sums import gain_score
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior

Guard = Literal["clip", "floor"]
Start = Literal["zero", "pilots"]
_PILOT_LAYERS, _PILOT_DAMPING, _FINAL_LAYERS = 25, 0.7, 3
_BELIEF_TOLERANCE = 0.005  # mean change of the tap states' probabilities that ends the equalizer iterations


@dataclass(frozen=True)
class Subcarriers(Record):
    """What one pass knows of its OFDM symbols, one a row."""

    samples: Tensor  # y, [rows, N]
    noise: Tensor  # μᵛ, [rows, 1]
    llr: Tensor  # the bits' priors, [rows, bits per symbol, N]


@dataclass(frozen=True)
class GAMPState(EqualizerState):
    messages: GAMPMessages  # with rows as [frames, blocks]
    origin: GAMPMessages | None = None  # what the pilots alone gave, likewise


def guard_floor(layout: FrameLayout) -> float:
    """Half the number of subcarriers that an OFDM symbol's known bits would fill."""
    return 0.5 * max(1.0, layout.known_bits / layout.blocks / layout.constellation.bits)


def guard_precision(
    guard: Guard, precision: Tensor, variance: Tensor, noise: Tensor, layout: FrameLayout
) -> tuple[Tensor, Tensor]:
    """The output step's precisions [rows, N] and their sum [rows, 1], kept from going negative."""
    if guard == "floor":
        return precision, precision.sum(-1, keepdim=True).clamp_min(guard_floor(layout) / (variance + noise))
    precision = precision.clamp_min(0.01 / variance)
    return precision, precision.sum(-1, keepdim=True)


class GAMPLayer(GAMPSteps):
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
        dft = PartialDFT(given.samples.shape[-1], columns=old.taps.shape[-1])
        gain, variance = self._to_outputs(dft, old.taps, old.variance, old.score)
        score, precision = gain_score(
            given.samples, gain, variance, given.noise, given.llr, layout.constellation.levels
        )
        precision = guard_precision(self.guard, precision, variance, given.noise, layout)[1]
        new, estimate, estimate_variance = self._to_inputs(
            dft, Damped(old.score, old.precision, old.anchor), Damped(score, precision, old.taps)
        )
        taps, tap_variances = prior(estimate, estimate_variance, old.belief)
        total = tap_variances.sum(-1, keepdim=True).clamp_min(TINY)
        return GAMPMessages(
            taps, total, new.score, new.precision, new.anchor, estimate, estimate_variance, old.belief
        )


class Readout(nn.Module):
    """The soft gains that the demapper gets: mean Φx̂ − cavity·μᶻ·û, variance gain·μᶻ.

    The paper's (12) has `cavity` 0. At 1 the mean is p̂, which leaves out the subcarrier's own sample.
    """

    def __init__(self, cavity: float) -> None:
        super().__init__()
        self.cavity, self.variance = Learnable("onsager", cavity), Gain("variance")

    def forward(self, messages: GAMPMessages) -> tuple[Tensor, Tensor]:
        dft = PartialDFT(messages.score.shape[-1], columns=messages.taps.shape[-1])
        gain = predict(dft, messages.taps, messages.score, -messages.variance * self.cavity())
        return gain, messages.variance * self.variance()


def pilot_start(layout: FrameLayout, prior: TapPrior, samples: Tensor, noise: Tensor) -> GAMPMessages:
    """GAMP on the pilots alone. From x̂ = 0, wrong guesses at the data can outvote a few pilots for good."""
    given = KnownSymbols(samples, noise, layout.pilot_symbols().expand_as(samples))
    start = zero_start(prior, samples, prior.start(len(samples)))
    return known_symbol_gamp(given, start, prior, _PILOT_LAYERS, _PILOT_DAMPING)


def decoded_taps(
    equalizer: Equalizer, state: EqualizerState, codeword: Tensor, prior: TapPrior, belief: Tensor | None
) -> Tensor:
    """`final_taps` for an OFDM layout."""
    assert state.taps is not None
    samples, symbols = state.observation.samples, equalizer.layout.modulate(codeword)
    given = KnownSymbols(samples.flatten(0, 1), block_noise(state.observation), symbols.flatten(0, 1))
    return equalizer.by_frame(refit(given, state.taps.flatten(0, 1), prior, belief, _FINAL_LAYERS).taps)


def ofdm_advice(layout: FrameLayout, from_pilots: bool, guard: Guard) -> str:
    """What to try when GAMP or relaxed BP fails."""
    keys = ["receiver.start=pilots"] if layout.pilots and not from_pilots else []
    keys += ["receiver.guard=floor with receiver.damping=0.7"] if guard == "clip" else []
    return ", ".join([*keys, "more receiver.layers", "or more link.pilots"])


def _beliefs_settled(old: GAMPMessages, new: GAMPMessages) -> Tensor:
    assert old.belief is not None and new.belief is not None
    return (new.belief - old.belief).abs().flatten(1).mean(1) < _BELIEF_TOLERANCE


class GAMPEqualizer(Equalizer):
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
        super().__init__(layout)
        self.prior, self.warm_start, self.prior_update = prior, warm_start, prior_update
        self.tolerance, self.early_stop = tolerance, early_stop
        self.least_noise = noise_floor * layout.constellation.unit**2
        self.from_pilots = start == "pilots" and layout.pilots > 0
        self.rounds = equalizer_iterations if prior.start(1) is not None else 1
        self.stack = LayerStack(
            partial(GAMPLayer, damping, guard),
            layers,
            unrolling,
            warm_start or self.rounds > 1,
            self.from_pilots,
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
        rows = observation.samples.flatten(0, 1)
        if self.from_pilots:
            messages = pilot_start(
                self.layout, self.prior, rows, block_noise(observation).clamp_min(self.least_noise)
            )
        else:
            messages = self.cold_start(rows, self.prior.start(len(rows)))
        messages = messages.map(self.by_frame)
        return GAMPState(observation, messages.taps, messages, messages if self.from_pilots else None)

    def _afresh(self, state: GAMPState, samples: Tensor, belief: Tensor | None) -> GAMPMessages:
        if state.origin is None:
            return self.cold_start(samples, belief)
        return state.origin.map(lambda tensor: tensor.flatten(0, 1)).replace(belief=belief)

    def final_taps(self, state: GAMPState, codeword: Tensor) -> Tensor:
        """The taps [frames, blocks, L], fitted again with every symbol known.

        Args:
            state: from the last turbo iteration.
            codeword: the decoded bits, [frames, n].
        """
        belief = state.messages.belief
        return decoded_taps(
            self, state, codeword, self.prior, None if belief is None else belief.flatten(0, 1)
        )

    def advice(self) -> str:
        """The config keys to try where the channel estimate, and not the noise, loses frames."""
        return ofdm_advice(self.layout, self.from_pilots, self.stack.layer(0, 0).guard)

    def _update_prior(self, messages: GAMPMessages) -> GAMPMessages:
        return messages.replace(
            belief=self.prior.update(messages.estimate, messages.estimate_variance, messages.belief)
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

        def settled(old: GAMPMessages, new: GAMPMessages) -> Tensor:
            return taps_settled(old.taps, new.taps, new.variance, self.tolerance)

        if kernel := self._round_kernel(given, messages):
            return self._run_kernel(kernel, given, messages, turn)
        return iterate(layer, given, messages, self.stack.depth, settled if self.stops_early() else None)

    def _round_kernel(self, given: Subcarriers, messages: GAMPMessages) -> Callable[..., Any] | None:
        """Kernels run a whole round of our own layers and prior. Otherwise each step uses its own twin."""
        ours = self.stack.is_plain(GAMPLayer) and type(self.prior).forward is GaussianMixturePrior.forward
        if not ours or self.prior_update != "round":
            return None
        tensors = given.samples, given.llr, messages.taps, *self.parameters()
        if has_fused_kernel(self.prior, self.layout.symbols) and use_kernel(*tensors):
            return load_kernel("gamp", "run_layers")
        return cuda_kernel("gamp", "run_layers", *tensors, variant=given.llr.shape[1])

    def _run_kernel(
        self, kernel: Callable[..., Any], given: Subcarriers, messages: GAMPMessages, turn: int
    ) -> GAMPMessages:
        log_weights, variances = self.prior.mixture(messages.belief)  # type: ignore[operator]
        changes = kernel(
            vars(given),
            vars(messages),
            self.stack.learnable_values(turn),
            log_weights=log_weights,
            variances=variances,
            levels=self.layout.constellation.levels,
            floor=guard_floor(self.layout) if self.stack.layer(turn, 0).guard == "floor" else 0.0,
            tolerance=self.tolerance if self.stops_early() else -1.0,
        )
        return messages.replace(**changes)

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

        return iterate(
            one_round, given, messages, self.rounds, _beliefs_settled if self.stops_early() else None
        )

    def forward(self, state: GAMPState, feedback: Feedback, turn: int) -> tuple[Tensor, GAMPState]:
        """The coded bits' extrinsic LLRs [frames, n], and the next state.

        Args:
            state: from `start`, or from the turbo iteration before.
            feedback: the decoder's LLRs, which are zero at first.
            turn: the turbo iteration, from 0.
        """
        samples, noise = (
            state.observation.samples.flatten(0, 1),
            block_noise(state.observation).clamp_min(self.least_noise),
        )
        messages = state.messages.map(lambda tensor: tensor.flatten(0, 1))
        if turn and not self.warm_start:
            messages = self._afresh(state, samples, messages.belief)
        prior, belief = self.grids(feedback)
        messages = self.estimate(Subcarriers(samples, noise, belief), messages, turn)
        gain, variance = for_turn(self.readouts, turn)(messages)
        least = block_noise(state.observation)
        extra = unexplained_noise(self.layout.constellation, samples, gain, variance, least)
        llr, taps = (
            self.layout.constellation.demap(samples, noise + extra, gain, variance, prior),
            messages.taps,
        )
        if self.warm_start:
            failed = has_diverged(taps, samples) | (extra.mean(-1) > least[:, 0])
            messages = messages.unless(failed, self._afresh(state, samples, self.prior.start(len(samples))))
        return self.layout.from_grid(llr), state.replace(
            taps=self.by_frame(taps), messages=messages.map(self.by_frame)
        )
