"""The papers' OFDM equalizers on any grid of one stream, at any scale and from any number of antennas."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from unfold.amp.gamp_step import GAMPMessages, Tuning, gamp_step
from unfold.amp.mackay import FIRST_NOISE, LEAST_NOISE, update_noise
from unfold.core.convergence import in_turn
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.tensors import power
from unfold.equalizers.equalizer import TINY, Equalizer, EqualizerState
from unfold.equalizers.grid.samples import at_unit_power, checked_samples
from unfold.equalizers.known_symbols import denoise
from unfold.equalizers.ofdm.equalizer import OFDMEqualizer, SoftGains, as_rows, noise_ratio, pilot_start
from unfold.equalizers.ofdm.runs import RunLayout
from unfold.equalizers.samples import UnknownNoise
from unfold.frames.layout import FrameLayout

_NOISE_LAYERS = 16
_NOISE_TUNING = Tuning(0.7, 0.7, 0.7)


@dataclass(frozen=True)
class OnGridState(EqualizerState):
    """The `observation` has unit power at each antenna. The inner state is by frame and antenna."""

    level: Tensor  # each antenna's root mean square, [frames, antennas]
    inner: Any
    estimated_noise: Tensor | None  # on that scale, [frames, antennas]
    symbols: Tensor | None = None  # as the last pass equalized them, [frames, runs, elements]


@dataclass(frozen=True)
class _Fit(Record):
    messages: GAMPMessages
    noise: Tensor


def noise_of(samples: Tensor, equalizer: OFDMEqualizer) -> Tensor:
    """The noise variance [frames] of samples [frames, runs, elements] of unit power.

    GAMP fits the taps under the equalizer's prior, to the pilots and then to all samples, while MacKay's update moves
    the noise.
    """
    layout: Any = equalizer.layout
    prior: Any = equalizer.prior
    samples = as_rows(samples)
    noise = samples.real.new_full((len(samples), 1), FIRST_NOISE)
    unknown_bits = noise.new_zeros(len(samples), layout.constellation.bits, layout.symbols)
    given = equalizer._subcarriers(samples, noise, unknown_bits)
    step = noise.new_full((), 0.7)

    def layer(_: int, old: _Fit) -> _Fit:
        output = partial(given.replace(noise=old.noise).output, layout, "floor")
        new, seen = gamp_step(old.messages, layout.dft, output, partial(denoise, prior), _NOISE_TUNING)
        noise = update_noise(old.noise, noise_ratio(seen, layout.blocks), LEAST_NOISE, 1.2, step)
        return _Fit(new, noise)

    start = pilot_start(equalizer._pilots(samples, noise), layout.dft, prior)
    return in_turn(layer, _Fit(start, noise), _NOISE_LAYERS, alike=True).noise[:: layout.blocks, 0]


class OnGrid(Equalizer):
    """Runs an equalizer of a `RunLayout` on each antenna, and demaps their maximum-ratio combination.

    Args:
        layout: the grid's.
        inner: estimates the gains. If it needs the noise variance and samples come alone, that is estimated first.
    """

    needs_noise = False

    def __init__(self, layout: FrameLayout, inner: OFDMEqualizer) -> None:
        super().__init__(layout)
        self.inner = inner
        self.reads_belief = inner.reads_belief

    @property
    def runs(self) -> RunLayout:
        return self.inner.layout  # type: ignore[return-value]

    @property
    def refits(self) -> bool:
        return self.inner.refits

    def advice(self) -> str:
        return "more pilots, a lower max_delay, or receiver=joint, which follows a channel that moves"

    def checked(self, observation: Any) -> Observation:
        """Samples [frames, antennas, symbols, subcarriers], alone or in an `Observation`."""
        if self.inner.estimates_noise:
            return checked_samples(observation, self.layout.used, False)
        told = getattr(observation, "noise_variance", None) is not None and not isinstance(
            observation, UnknownNoise
        )
        observation = checked_samples(observation, self.layout.used, told)
        return observation if told else UnknownNoise(observation.samples, observation.noise_variance)

    def start(self, observation: Observation, truth: Sent | None) -> OnGridState:
        samples = observation.samples
        shape = samples.shape[:2]
        noise = observation.noise_variance.reshape(shape[0], -1).expand(shape)
        each, level = at_unit_power(Observation(as_rows(samples)[:, None], as_rows(noise)), self.layout.used)
        rows = Observation(self.runs.from_elements(each.samples[:, 0]), each.noise_variance[:, 0])
        estimates = isinstance(observation, UnknownNoise)
        if estimates:
            rows = rows.replace(noise_variance=noise_of(rows.samples, self.inner))
        rows = rows.replace(noise_variance=rows.noise_variance.clamp_min(LEAST_NOISE))
        inner = self.inner.start(rows, None).map(lambda tensor: tensor.unflatten(0, (-1, shape[1])))
        noise = inner.observation.noise_variance
        return OnGridState(inner.observation, None, level.view(shape), inner, noise if estimates else None)

    def _combined(self, soft: SoftGains, antennas: int) -> tuple[Tensor, Tensor]:
        """Σ z*·y/n and Σ|z|²/n over the antennas, [frames, runs, elements], with the gains' error in the noise n."""
        weight = 1 / (soft.noise + soft.variance)
        terms = soft.gain.conj() * soft.samples * weight, power(soft.gain) * weight
        linear, precision = (term.unflatten(0, (-1, antennas, self.runs.blocks)).sum(1) for term in terms)
        return linear, precision

    def forward(self, state: OnGridState, feedback: Feedback, turn: int) -> tuple[Tensor, OnGridState]:
        antennas = state.level.shape[1]
        belief = self.runs.to_grid(feedback.belief)[:, None].expand(-1, antennas, -1, -1, -1).flatten(0, 2)
        soft, inner = self.inner._soft_gains(state.inner.map(as_rows), belief, turn)
        linear, precision = self._combined(soft, antennas)
        llr = self.runs.constellation.llrs(linear, precision, self.runs.to_grid(feedback.extrinsic))
        symbols = linear * (self.runs.amplitude / precision.clamp_min(TINY))
        inner = inner.map(lambda tensor: tensor.unflatten(0, (-1, antennas)))
        return self.runs.from_grid(llr), state.replace(inner=inner, symbols=symbols)

    def equalized(self, state: OnGridState, feedback: Feedback) -> Tensor:
        assert state.symbols is not None
        return self.runs.to_elements(state.symbols * self.runs.data)[:, None]

    def _on_grid(self, state: OnGridState, estimates: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inner equalizer's `estimates` in the grid's shape and on the samples' scale."""
        found = {}
        if "taps" in estimates:
            gains = self.runs.to_elements(self.runs.dft(estimates["taps"]))
            scale = (state.level / self.runs.amplitude).to(self.layout.used.dtype)[..., None, None, None]
            found["taps"] = gains.view(*state.level.shape, *self.layout.shape) * (scale * self.layout.reach)
        if (noise := estimates.get("noise_variance", state.estimated_noise)) is not None:
            found["noise_variance"] = (noise.view(state.level.shape) * state.level.square()).mean(1)
        return found

    def estimates(self, state: OnGridState) -> dict[str, Tensor]:
        return self._on_grid(state, self.inner.estimates(state.inner.map(as_rows)))

    def final_estimates(self, state: OnGridState, codeword: Tensor) -> dict[str, Tensor]:
        codewords = codeword.repeat_interleave(state.level.shape[1], 0)
        return self._on_grid(state, self.inner.final_estimates(state.inner.map(as_rows), codewords))
