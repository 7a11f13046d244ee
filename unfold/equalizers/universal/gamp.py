"""GAMP for OFDM, with a learned denoiser in the prior's place and the noise variance estimated."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.amp.dft import PartialDFT
from unfold.amp.steps import Damped, GAMPSteps, known_symbol_score, predict
from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.convergence import in_turn
from unfold.core.learnables import Gain
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.core.tensors import constant, energy, on_host, power
from unfold.equalizers.equalizer import TINY, has_diverged
from unfold.equalizers.known_symbols import KnownSymbols, misfit
from unfold.equalizers.linear import gain_variances, gram_matrix, matched_filter
from unfold.equalizers.ofdm.gamp import guard_precision
from unfold.equalizers.ofdm.misfit import unexplained_noise
from unfold.equalizers.universal.blind import FIRST_NOISE, BlindEqualizer, BlindState, level_of, next_noise
from unfold.frames.layout import FrameLayout
from unfold.modulation.sums import gain_score

_PILOT_LAYERS, _FINAL_LAYERS = 8, 3
# With about as many taps as pilots, the taps' error can pass for noise for good. In a frame still lost at this turbo
# iteration, a block whose error is over this share of the noise starts again, as if there were hardly any noise.
_SECOND_TRY, _UNSURE = 5, 0.5
_ENOUGH_PILOTS, _MOST_TAPS = 0.75, 1024  # a tap, and in all, for that start to be `LinearStart`
_UNEVEN = 0.7  # the share of the gains' error that is then taken to lie between the pilots
_PERIOD = 3  # turbo iterations between such starts, which free a gap whose symbols are all turned alike
_NOISE_FLOOR = 0.1  # of the squared half distance between points: no decision needs to know of less


@dataclass(frozen=True)
class Messages(Record):
    """One block a row, named as in `GAMPMessages`."""

    taps: Tensor
    variance: Tensor
    score: Tensor
    precision: Tensor
    anchor: Tensor
    noise: Tensor  # [rows, 1]


class UniversalGAMPLayer(GAMPSteps):
    """`GAMPLayer`, which also moves the noise variance until Σ|û|² = Σμᵘ over the frame."""

    def __init__(self, damping: float) -> None:
        super().__init__(damping)
        self.noise_step = Gain("variance", 0.7)

    def forward(
        self,
        samples: Tensor,
        known: Tensor,
        old: Messages,
        owner: "UniversalGAMP",
        least: float,
        spread: Tensor | None = None,
    ) -> Messages:
        """`known` is the symbols [rows or 1, N], with zeros to leave samples out; or the LLRs [rows, bits, N].

        With LLRs, `spread` [N] may scale each subcarrier's variances, both the gain's and the noise's.
        """
        layout, dft = owner.layout, PartialDFT(owner.layout.symbols, columns=owner.length)
        onsager = old.score if spread is None else old.score * spread
        gain, variance = self._to_outputs(dft, old.taps, old.variance, onsager)
        levels = layout.constellation.levels
        if known.is_complex():
            score, precision = known_symbol_score(samples, gain, variance, old.noise, known, power(known))
        else:
            if spread is None:
                score, each = gain_score(samples, gain, variance, old.noise, known, levels)
            else:
                whitening = spread.rsqrt()
                score, each = gain_score(
                    samples * whitening, gain * whitening, variance, old.noise, known, levels
                )
                score = score * whitening
                each = each / spread
            precision = guard_precision("floor", each, variance, old.noise, layout)[1]
        surprise = (
            owner.by_frame(energy(score) / precision).clamp_max(3).mean(1).repeat_interleave(layout.blocks, 0)
        )
        noise = next_noise(old.noise, surprise, self.noise_step(), least)
        new, estimate, estimate_variance = self._to_inputs(
            dft, Damped(old.score, old.precision, old.anchor), Damped(score, precision, old.taps)
        )
        taps, variances = owner.denoiser(estimate[:, None], estimate_variance[:, None])
        total = variances.sum(-1).clamp(TINY, 2)
        return Messages(taps[:, 0], total, new.score, new.precision, new.anchor, noise)


class LinearStart(nn.Module):
    """LMMSE taps from the pilots, for a flat power profile and little `noise`.

    Its error lies in the wide gaps between pilots. GAMP with one variance for all subcarriers grows sure of wrong
    symbols there, so `spread` gives each subcarrier's variance over the mean.
    """

    def __init__(self, pilots: Tensor, taps: int, noise: float) -> None:
        super().__init__()
        gram = gram_matrix(power(pilots).double().cpu(), taps)
        covariance = torch.linalg.inv(gram / noise + taps * torch.eye(taps, device="cpu"))
        variances = gain_variances(covariance[None], len(pilots))[0]
        self.noise = noise
        self.error = float(variances.mean())
        self.solver = constant(covariance.mT / noise)
        self.spread = constant(1 - _UNEVEN + _UNEVEN * variances / self.error)

    def has_started(self, messages: Messages) -> Tensor:
        """Which rows stem from this start: no other has so little noise."""
        return messages.noise[:, 0] < 2 * self.noise

    def forward(self, samples: Tensor, pilots: Tensor) -> Messages:
        taps = matched_filter(samples, pilots, len(self.solver)) @ torch.view_as_complex(self.solver)
        one = samples.real.new_ones(len(samples), 1)
        return Messages(taps, self.error * one, torch.zeros_like(samples), 0 * one, taps, self.noise * one)


class Readout(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cavity, self.variance, self.noise = Gain("onsager"), Gain("variance"), Gain("variance")


class UniversalGAMP(BlindEqualizer):
    """Starts from the pilots, and runs `layers` layers in each turbo iteration, each pass continuing from the last."""

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        taps: int,
        *,
        layers: Iterations = 6,
        damping: Fraction = 0.8,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout, taps)
        make_layer, self.least_noise = (
            partial(UniversalGAMPLayer, damping),
            _NOISE_FLOOR * layout.constellation.unit**2,
        )
        self.opening = LayerStack(make_layer, _PILOT_LAYERS, Unrolling(), warm_start=True)
        self.stack, self.last = (
            LayerStack(make_layer, layers, unrolling, warm_start=True),
            UniversalGAMPLayer(1.0),
        )
        self.readouts = nn.ModuleList(Readout() for _ in range(unrolling.passes))
        fits = _ENOUGH_PILOTS * taps <= layout.pilots and taps <= _MOST_TAPS
        self.linear = LinearStart(layout.pilot_symbols(), taps, self.least_noise / 5) if fits else None
        for learnable in self.last.modules():
            learnable.idle = True  # type: ignore[assignment]

    def _state(
        self, observation: Observation, level: Tensor, messages: Messages, origin: Messages
    ) -> BlindState:
        both = Passes(messages.map(self.by_frame), origin.map(self.by_frame))
        return BlindState(observation, both.latest.taps * level, level, both)

    def _from_pilots(self, samples: Tensor, quiet: bool) -> Messages:
        """With `quiet`, the noise is taken to be low, and stays so."""
        taps, one = samples.new_zeros(len(samples), self.length), samples.real.new_ones(len(samples), 1)
        first = one * (self.least_noise / 10 if quiet else FIRST_NOISE)
        messages = Messages(taps, one, torch.zeros_like(samples), 0 * one, taps, first)
        if not self.layout.pilots:
            return messages
        pilots = self.layout.pilot_symbols()[None]

        def layer(index: int, old: Messages) -> Messages:
            new = self.opening.layer(0, index)(samples, pilots, old, self, self.least_noise)
            return new.replace(noise=first) if quiet else new

        return in_turn(layer, messages, _PILOT_LAYERS * (3 if quiet else 1), alike=True)

    def _layers(
        self, samples: Tensor, belief: Tensor, messages: Messages, turn: int, again: bool = False
    ) -> Messages:
        """When tried `again`, they run three times, and leave the noise as it is."""
        spread = self.linear.spread if again and self.linear is not None else None

        def layer(index: int, old: Messages) -> Messages:
            new = self.stack.layer(turn, index % self.stack.depth)(
                samples, belief, old, self, self.least_noise, spread
            )
            return new.replace(noise=old.noise) if again else new

        return in_turn(layer, messages, self.stack.depth * (3 if again else 1))

    def _second_try(self, samples: Tensor, belief: Tensor, old: Messages, turn: int) -> Messages:
        if self.linear is None:
            messages = self._from_pilots(samples, quiet=True) if turn == _SECOND_TRY else old
        else:
            start = self.linear(samples, self.layout.pilot_symbols())
            anew = (turn - _SECOND_TRY) % _PERIOD == 0
            messages = start if anew else start.unless(self.linear.has_started(old), old)
        return self._layers(samples, belief, messages, turn, again=True)

    def start(self, observation: Observation, truth: Sent | None) -> BlindState:
        level = level_of(observation.samples)
        messages = self._from_pilots((observation.samples / level).flatten(0, 1), quiet=False)
        return self._state(observation, level, messages, messages)

    def forward(self, state: BlindState, feedback: Feedback, turn: int) -> tuple[Tensor, BlindState]:
        samples, qam = (state.observation.samples / state.level).flatten(0, 1), self.layout.constellation
        both = state.messages.map(lambda tensor: tensor.flatten(0, 1))
        (prior, belief), messages, readout = self.grids(feedback), both.latest, for_turn(self.readouts, turn)
        unsure = (messages.variance > _UNSURE * messages.noise)[:, 0] if turn >= _SECOND_TRY else None
        if unsure is not None and self.linear is not None:
            unsure = unsure | self.linear.has_started(messages)
        before, messages = messages, self._layers(samples, belief, messages, turn)
        if unsure is not None and (not on_host(unsure) or unsure.any()):
            messages = messages.unless(unsure, self._second_try(samples, belief, before, turn))
        messages = messages.unless(has_diverged(messages.taps, samples), both.origin)
        dft = PartialDFT(self.layout.symbols, columns=self.length)
        gain = predict(dft, messages.taps, messages.score, -messages.variance * readout.cavity())
        variance, noise = messages.variance * readout.variance(), messages.noise * readout.noise()
        llr = qam.demap(
            samples, noise + unexplained_noise(qam, samples, gain, variance, noise), gain, variance, prior
        )
        return self.layout.from_grid(llr), self._state(state.observation, state.level, messages, both.origin)

    def estimates(self, state: BlindState) -> dict[str, Tensor]:
        noise = state.messages.latest.noise * state.level.square()
        return super().estimates(state) | {"noise_variance": noise.mean((1, 2))}

    def final_estimates(self, state: BlindState, codeword: Tensor) -> dict[str, Tensor]:
        samples, symbols = (
            (state.observation.samples / state.level).flatten(0, 1),
            self.layout.modulate(codeword),
        )
        messages, symbols = (
            state.messages.latest.map(lambda tensor: tensor.flatten(0, 1)),
            symbols.flatten(0, 1),
        )
        for _ in range(_FINAL_LAYERS):
            left = misfit(KnownSymbols(samples, messages.noise, symbols), messages.taps) + 1e-9
            messages = messages.replace(score=0 * messages.score, noise=left, variance=0.1 * left)
            messages = self.last(samples, symbols, messages, self, 1e-9)
        messages = messages.replace(noise=left + messages.variance)
        return self.estimates(self._state(state.observation, state.level, messages, messages))


@dataclass(frozen=True)
class Passes(Record):
    latest: Messages
    origin: Messages  # what the pilots alone gave, for a block that diverges
