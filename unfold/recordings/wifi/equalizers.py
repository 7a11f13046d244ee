"""Channel and phase estimation within an 802.11a/g frame: from pilots alone, or by turbo tracking.

An observation is [frames, rows, 52]: the used subcarriers of both training symbols and of all that follow.
Its last `layout.blocks` rows carry the field to decode. `known` holds every known symbol, and zero elsewhere.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.records import Feedback, Observation, Sent
from unfold.core.tensors import constant, phasor, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.ofdm.kalman import Gaussian, condition
from unfold.links.layout import FrameLayout
from unfold.modulation.sums import symbol_posterior
from unfold.standards.wifi.format import CARRIERS, DATA_CARRIERS

_LAGS = range(-3, 17)  # the prefix, and the precursors of the receive filter
_LEAST_NOISE = 3e-4  # beside the signal's power: what the model leaves out
_CLOCK_DEVIATION = 2e-5  # of the sample clock's relative error; the standard allows 20 ppm at each end
_PHASE_STEP = 0.01  # deviation of the oscillators' phase from one OFDM symbol to the next, in radians


@dataclass(frozen=True)
class FrameState(EqualizerState):
    """The observation's noise variance is the latest estimate."""

    profile: Tensor  # the taps' variances, [frames, taps]
    gain: Tensor  # of each subcarrier, [frames, 1, 52]
    gain_variance: Tensor  # of its error, [frames, 1, 52]
    rotation: Tensor  # by carrier phase and clock drift, [frames, rows, 52]


class PilotEqualizer(Equalizer):
    """The plain receiver: LMMSE gains from the training symbols, for a flat profile over the prefix, and each
    OFDM symbol's phase from its four pilots."""

    reads_belief = False

    def __init__(self, layout: FrameLayout, known: Tensor) -> None:
        super().__init__(layout)
        self.known_pairs, self.data = constant(known), constant(DATA_CARRIERS)
        self.carriers = constant(CARRIERS, torch.float32)
        self.dft_pairs = constant(phasor(-2 * math.pi / 64 * torch.outer(self.carriers, torch.tensor(_LAGS))))
        self.times = constant([-64.0, 0.0, *range(80, 80 * len(known) - 80, 80)])  # in samples

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return tuple(self.known_pairs.shape[:2])

    def fit_taps(self, state: FrameState, matched: Tensor, energies: Tensor) -> tuple[FrameState, Tensor]:
        """LMMSE from Σ x*·y and Σ|x|² of each subcarrier, [frames, 52]. Also gives the taps' second moments."""
        dft, profile = (
            torch.view_as_complex(self.dft_pairs).to(torch.complex128),
            state.profile.to(torch.complex128),
        )
        prior, gram = Gaussian(0 * profile, torch.diag_embed(profile)), dft.mH @ (energies[..., None] * dft)
        taps = condition(
            prior, gram, matched.to(torch.complex128) @ dft.conj(), state.observation.noise_variance
        )
        variance = ((dft @ taps.covariance) * dft.conj()).sum(-1).real.clamp_min(0).to(energies.dtype)
        moments = power(taps.mean) + taps.covariance.diagonal(0, 1, 2).real.clamp_min(0)
        gain, mean = ((values).to(matched.dtype)[:, None] for values in (taps.mean @ dft.T, taps.mean))
        return state.replace(taps=mean, gain=gain, gain_variance=variance[:, None]), moments.to(
            energies.dtype
        )

    def clock_drift(self, evidence: Tensor, noise: Tensor) -> Tensor:
        """The most probable rotation by an error of the sample clock, given y·(gain·x)* of each subcarrier."""
        steps = 1 + 2 * math.ceil(len(self.times) / 16)
        errors = torch.linspace(-1e-4, 1e-4, max(21, steps), device=noise.device)
        angles = 2 * math.pi / 64 * torch.outer(self.times, self.carriers)
        fit = torch.stack([(evidence * phasor(-error * angles)).sum(-1).abs().sum(-1) for error in errors], 1)
        best = (2 * fit / noise[:, None] - (errors / _CLOCK_DEVIATION) ** 2 / 2).argmax(1)
        return phasor(errors[best, None, None] * angles)

    def start(self, observation: Observation, truth: Sent | None) -> FrameState:
        y, known, noise = (
            observation.samples,
            torch.view_as_complex(self.known_pairs),
            observation.noise_variance,
        )
        noise = noise.clamp_min(_LEAST_NOISE)
        profile = noise.new_full((len(y), len(_LAGS)), 1 / len(_LAGS))
        state = FrameState(Observation(y, noise), None, profile, y, y.real, y)
        state, _ = self.fit_taps(state, (y[:, :2] * known[:2].conj()).sum(1), power(known[:2]).sum(0)[None])
        evidence = y * (state.gain * known).conj()
        drift = self.clock_drift(evidence, noise)
        return state.replace(rotation=drift * phasor((evidence * drift.conj()).sum(-1, keepdim=True).angle()))

    def forward(self, state: FrameState, feedback: Feedback, turn: int) -> tuple[Tensor, FrameState]:
        y = (state.observation.samples * state.rotation.conj())[:, -self.layout.blocks :, self.data]
        noise, prior = (
            state.observation.noise_variance[:, None, None],
            self.layout.to_grid(feedback.extrinsic),
        )
        llr = self.layout.constellation.demap(
            y, noise, state.gain[..., self.data], state.gain_variance[..., self.data], prior
        )
        return self.layout.from_grid(llr), state


class TurboTracker(PilotEqualizer):
    """Refines the plain estimates by `layers` EM iterations in each turbo iteration.

    Each takes the data symbols' posterior, given the decoder's feedback, and from all subcarriers of all
    symbols estimates the phase (smoothed over time), the taps, their power profile and the noise variance.
    """

    reads_belief = True

    def __init__(self, layout: FrameLayout, known: Tensor, layers: int) -> None:
        super().__init__(layout, known)
        self.depth = layers

    def _soft_symbols(self, state: FrameState, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Means and second moments of all symbols, [frames, rows, 52]. `llr` has a subcarrier a row."""
        y, gain, rows = state.observation.samples * state.rotation.conj(), state.gain, self.layout.blocks
        noise = state.observation.noise_variance[:, None, None] + state.gain_variance
        linear, precision = (
            (each / noise)[..., self.data].mT.flatten(0, 1)
            for each in (y[:, -rows:] * gain.conj(), power(gain))
        )
        mean, variance = symbol_posterior(
            linear.contiguous(), precision, llr, self.layout.constellation.levels
        )

        def placed(values: Tensor) -> Tensor:
            block = values.new_zeros(len(y), rows, 52).index_copy(
                2, self.data, values.unflatten(0, (len(y), -1)).mT
            )
            return nn.functional.pad(block, (0, 0, y.shape[1] - rows, 0))

        symbols = torch.view_as_complex(self.known_pairs) + placed(mean)
        return symbols, power(symbols) + placed(variance)

    def _phase(self, sums: Tensor, noise: Tensor) -> Tensor:
        """Each row's phasor from its Σ y·(gain·x)*: a steady turn, and a random walk smoothed as Wiener would."""
        rows, count = torch.arange(sums.shape[1], device=sums.device), 32 << sums.shape[1].bit_length()
        steady = phasor(
            2 * math.pi / count * (power(torch.fft.fft(sums, count)).argmax(1, keepdim=True) * rows % count)
        )
        rate = _PHASE_STEP * (2 * sums.abs().mean(1) / noise).sqrt()
        weights = torch.exp(-rate[:, None, None] * (rows[:, None] - rows).abs())
        smoothed = torch.view_as_complex(weights @ torch.view_as_real(sums * steady.conj()))
        return steady * phasor(smoothed.angle())

    def layer(self, state: FrameState, llr: Tensor) -> FrameState:
        y, noise = state.observation.samples, state.observation.noise_variance
        symbols, energies = self._soft_symbols(state, llr)
        evidence = y * (state.gain * symbols).conj()
        drift = self.clock_drift(evidence, noise)
        rotation = drift * self._phase((evidence * drift.conj()).sum(-1), noise)[..., None]
        matched = y * (rotation * symbols).conj()
        state, profile = self.fit_taps(state, matched.sum(1), energies.sum(1))
        error = (
            power(y)
            - 2 * (matched * state.gain.conj()).real
            + (power(state.gain) + state.gain_variance) * energies
        )
        observation = Observation(y, error.mean((1, 2)).clamp_min(_LEAST_NOISE))
        return state.replace(observation=observation, rotation=rotation, profile=profile + 1e-7)

    def forward(self, state: FrameState, feedback: Feedback, turn: int) -> tuple[Tensor, FrameState]:
        llr = self.layout.to_grid(feedback.belief).permute(0, 3, 2, 1).flatten(0, 1).contiguous()
        for _ in range(self.depth):
            state = self.layer(state, llr)
        return super().forward(state, feedback, turn)
