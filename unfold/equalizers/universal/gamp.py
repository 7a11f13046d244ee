"""GAMP for OFDM, with a learned denoiser in the prior's place and the noise variance estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfold.amp.gamp_step import GAMPMessages, OutputMessage, TunedLayer, gamp_step, predict
from unfold.amp.mackay import FIRST_NOISE, update_noise
from unfold.core.checks import Fraction, Iterations, checked
from unfold.core.convergence import in_turn
from unfold.core.learnables import Gain
from unfold.core.records import Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.core.tensors import constant, on_host, power
from unfold.equalizers.equalizer import TINY, EqualizerState, has_diverged
from unfold.equalizers.known_symbols import KnownSymbols, messages_at, misfit
from unfold.equalizers.linear import gain_variances, gram_matrix, matched_filter
from unfold.equalizers.ofdm.equalizer import OFDMEqualizer, SoftGains, as_rows, noise_ratio
from unfold.equalizers.ofdm.runs import RunLayout, tap_dft
from unfold.equalizers.ofdm.subcarriers import Subcarriers, guard_floor
from unfold.equalizers.samples import level_of, samples_alone
from unfold.frames.layout import FrameLayout
from unfold.priors.universal import UniversalDenoiser

_PILOT_LAYERS = 8
_FINAL_LAYERS = 3
_NOISE_FLOOR = 0.1  # of the squared half distance between points: no decision needs to know of less
# With about as many taps as pilots, the taps' error can pass for noise for good. From this turbo iteration on, a block
# whose error is over `_UNSURE` of the noise starts again, as if there were hardly any noise.
_SECOND_TRY = 5
_UNSURE = 0.5
_PERIOD = 3  # turbo iterations between such starts, which free a gap whose symbols are all turned alike
_ENOUGH_PILOTS = 0.75  # for each tap, if that start is to be `LinearStart`
_MOST_TAPS = 1024
_UNEVEN = 0.7  # the share of the gains' error that is then taken to lie between the pilots


@dataclass(frozen=True)
class Messages(Record):
    """GAMP's variables and the noise variance [rows, 1], for samples of unit power."""

    gamp: GAMPMessages
    noise: Tensor


@dataclass(frozen=True)
class UniversalState(EqualizerState):
    """`taps` are on the samples' scale. The messages have their rows as [frames, blocks]."""

    level: Tensor  # the samples' root mean square
    messages: Messages
    origin: Messages  # what the pilots alone gave, for a block that diverges


def _uneven_output(
    given: Subcarriers, layout: FrameLayout, spread: Tensor, gain: Tensor, variance: Tensor
) -> OutputMessage:
    """The output step where `spread` [N] scales each subcarrier's variances, both the gain's and the noise's."""
    whitening = spread.rsqrt()
    white = given.replace(samples=given.samples * whitening).output(
        layout, "floor", gain * whitening, variance
    )
    total = (white.residuals / spread).sum(-1, keepdim=True)
    return OutputMessage(
        white.score * whitening, total.clamp_min(guard_floor(layout) / (variance + given.noise))
    )


class UniversalGAMPLayer(TunedLayer):
    """`GAMPLayer`, which also moves the noise variance by MacKay's update, until Σ|û|² = Σμᵘ over the frame."""

    def __init__(self, damping: float) -> None:
        super().__init__(damping)
        self.noise_step = Gain("variance", 0.7)

    def forward(
        self,
        given: KnownSymbols | Subcarriers,
        old: Messages,
        denoiser: nn.Module,
        layout: FrameLayout,
        least_noise: float,
        spread: Tensor | None = None,
    ) -> Messages:
        """The next messages. The noise variance is that of `old`, times `spread` [N] where that is given."""
        given = given.replace(noise=old.noise)
        dft = tap_dft(layout, old.gamp.taps.shape[-1])
        gain = dft.forward(old.gamp.taps)
        output: Callable[[Tensor, Tensor], OutputMessage]
        if isinstance(given, KnownSymbols):
            output = given.output
        elif spread is None:
            output = partial(given.output, layout, "floor")
        else:
            output = partial(_uneven_output, given, layout, spread)
            gain = gain - old.gamp.score * ((spread - 1) * old.gamp.variance * self.onsager())

        def prior(estimate: Tensor, variance: Tensor, _: None) -> tuple[Tensor, Tensor, None]:
            taps, variances = denoiser(estimate[:, None], variance[:, None])
            return taps[:, 0], variances.sum(-1).clamp(TINY, 2), None

        new, seen = gamp_step(old.gamp, dft, output, prior, self._tuning(), gain=gain)
        ratio = noise_ratio(seen, layout.blocks)
        return Messages(new, update_noise(old.noise, ratio, least_noise, 1.2, self.noise_step()))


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
        return Messages(messages_at(taps, self.error * one, samples.shape[-1]), self.noise * one)


class Readout(nn.Module):
    """The factors on the Onsager term, the gains' variance and the noise that the demapper gets."""

    def __init__(self) -> None:
        super().__init__()
        self.cavity = Gain("onsager")
        self.variance = Gain("variance")
        self.noise = Gain("variance")


class UniversalGAMP(OFDMEqualizer):
    """Starts from the pilots, and runs `layers` layers in each turbo iteration, each pass continuing from the last."""

    estimates_noise = True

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
        self.denoiser = UniversalDenoiser()
        self.least_noise = _NOISE_FLOOR * layout.constellation.unit**2
        make_layer = partial(UniversalGAMPLayer, damping)
        self.opening = LayerStack(make_layer, _PILOT_LAYERS, Unrolling(), warm_start=True)
        self.stack = LayerStack(make_layer, layers, unrolling, warm_start=True)
        self.last = UniversalGAMPLayer(1.0)
        for learnable in self.last.modules():
            learnable.idle = True  # type: ignore[assignment]
        self.readouts = nn.ModuleList(Readout() for _ in range(unrolling.passes))
        fits = (
            _ENOUGH_PILOTS * taps <= layout.pilots
            and taps <= _MOST_TAPS
            and not isinstance(layout, RunLayout)
        )
        self.linear = LinearStart(layout.pilot_symbols(), taps, self.least_noise / 5) if fits else None

    def checked(self, observation: Any) -> Observation:
        """It takes an `Observation`, whose noise variance it ignores, or the samples alone."""
        return super().checked(samples_alone(observation, self.layout))

    def advice(self) -> str:
        return "more link.pilots, or a receiver with a prior fitted to this channel"

    def _from_pilots(self, samples: Tensor, quiet: bool) -> Messages:
        """With `quiet`, the noise is taken to be low, and stays so."""
        one = samples.real.new_ones(len(samples), 1)
        noise = one * (self.least_noise / 10 if quiet else FIRST_NOISE)
        taps = samples.new_zeros(len(samples), self.length)
        messages = Messages(messages_at(taps, one, samples.shape[-1]), noise)
        if not self.layout.pilots:
            return messages
        given = self._pilots(samples, noise)

        def layer(_: int, old: Messages) -> Messages:
            new = self.opening.layer(0, 0)(given, old, self.denoiser, self.layout, self.least_noise)
            return new.replace(noise=noise) if quiet else new

        return in_turn(layer, messages, _PILOT_LAYERS * (3 if quiet else 1), alike=True)

    def _run_layers(self, given: Subcarriers, messages: Messages, turn: int, again: bool = False) -> Messages:
        """When tried `again`, they run three times, and leave the noise as it is."""
        spread = self.linear.spread if again and self.linear is not None else None

        def layer(index: int, old: Messages) -> Messages:
            step = self.stack.layer(turn, index % self.stack.depth)
            new = step(given, old, self.denoiser, self.layout, self.least_noise, spread)
            return new.replace(noise=old.noise) if again else new

        return in_turn(layer, messages, self.stack.depth * (3 if again else 1))

    def _second_try(self, given: Subcarriers, old: Messages, new: Messages, turn: int) -> Messages:
        """`new`, but for the blocks that were unsure before it, which start again."""
        unsure = (old.gamp.variance > _UNSURE * old.noise)[:, 0]
        if self.linear is not None:
            unsure = unsure | self.linear.has_started(old)
        if on_host(unsure) and not unsure.any():
            return new
        if self.linear is None:
            start = self._from_pilots(given.samples, quiet=True) if turn == _SECOND_TRY else old
        else:
            start = self.linear(given.samples, self.layout.pilot_symbols())
            if (turn - _SECOND_TRY) % _PERIOD:
                start = start.unless(self.linear.has_started(old), old)
        return new.unless(unsure, self._run_layers(given, start, turn, again=True))

    def _with(self, state: UniversalState, messages: Messages) -> UniversalState:
        messages = messages.map(self.by_frame)
        return state.replace(taps=messages.gamp.taps * state.level, messages=messages)

    def start(self, observation: Observation, truth: Sent | None) -> UniversalState:
        level = level_of(observation.samples)
        origin = self._from_pilots(as_rows(observation.samples / level), quiet=False).map(self.by_frame)
        return UniversalState(observation, origin.gamp.taps * level, level, origin, origin)

    def _soft_gains(self, state: UniversalState, belief: Tensor, turn: int) -> tuple[SoftGains, Any]:
        samples = as_rows(state.observation.samples / state.level)
        old = state.messages.map(as_rows)
        given = self._subcarriers(samples, old.noise, belief)
        new = self._run_layers(given, old, turn)
        if turn >= _SECOND_TRY:
            new = self._second_try(given, old, new, turn)
        new = new.unless(has_diverged(new.gamp.taps, samples), state.origin.map(as_rows))
        readout = for_turn(self.readouts, turn)
        gain = tap_dft(self.layout, self.length).forward(new.gamp.taps)
        gain, variance = predict(
            gain, new.gamp.variance, new.gamp.score, 1.0, readout.cavity, readout.variance
        )
        given = given.replace(noise=new.noise * readout.noise())
        noise = given.noise + given.unexplained_noise(self.layout, gain, variance)
        return SoftGains(samples, noise, gain, variance), self._with(state, new)

    def estimates(self, state: UniversalState) -> dict[str, Tensor]:
        noise = state.messages.noise * state.level.square()
        return super().estimates(state) | {"noise_variance": noise.mean((1, 2))}

    def final_estimates(self, state: UniversalState, codeword: Tensor) -> dict[str, Tensor]:
        messages = state.messages.map(as_rows)
        samples = as_rows(state.observation.samples / state.level)
        given = KnownSymbols(samples, messages.noise, as_rows(self.layout.modulate(codeword)))
        for _ in range(_FINAL_LAYERS):
            left = misfit(given, messages.gamp.taps, tap_dft(self.layout, self.length)) + 1e-9
            start = messages.gamp.replace(score=0 * messages.gamp.score, variance=0.1 * left)
            messages = self.last(given, Messages(start, left), self.denoiser, self.layout, 1e-9)
        return self.estimates(self._with(state, messages.replace(noise=left + messages.gamp.variance)))
