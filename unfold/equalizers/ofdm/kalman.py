"""The EM-based Kalman filter that tracks a channel from one OFDM symbol to the next."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.checks import Probability, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Gain, Learnable
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import Unrolling, for_turn
from unfold.core.tensors import constant, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState, true_taps
from unfold.equalizers.linear import gram_matrix, matched_filter
from unfold.frames.layout import FrameLayout
from unfold.links.packets import PacketLayout, convolution_matrix
from unfold.modulation.sums import symbol_posterior


@dataclass(frozen=True)
class Gaussian(Record):
    """A belief about the taps, in float64: high SNR makes its covariance ill-conditioned."""

    mean: Tensor  # [rows, L]
    covariance: Tensor  # [rows, L, L]


@dataclass(frozen=True)
class SoftSymbol(Record):
    """An OFDM symbol as far as it is known."""

    waveform: Tensor  # its mean in the time domain, with the prefix, [rows, samples]
    variances: Tensor  # of each subcarrier, [rows, N]


@dataclass(frozen=True)
class KalmanState(EqualizerState):
    """One OFDM symbol of each packet. The observation is [rows, 1, samples], with the tracked noise variance."""

    first: bool  # whether it is its packet's first
    predicted: Gaussian
    estimate: Gaussian
    previous: SoftSymbol


def condition(predicted: Gaussian, gram: Tensor, matched: Tensor, noise: Tensor) -> Gaussian:
    """P⁻¹ = P₋⁻¹ + gram/noise and ĥ = ĥ₋ + P·(matched − gram·ĥ₋)/noise, without inverting P₋."""
    noise, gram = noise.double()[:, None, None], gram.to(torch.complex128)
    system = predicted.covariance @ gram + noise * torch.eye(
        gram.shape[-1], device=gram.device, dtype=torch.float64
    )
    relative = torch.linalg.solve_ex(system, predicted.covariance)[0]
    innovation = matched.to(torch.complex128)[..., None] - gram @ predicted.mean[..., None]
    return Gaussian(predicted.mean + (relative @ innovation)[..., 0], relative * noise)


class KalmanLayer(nn.Module):
    """One EM iteration: a Kalman update from the prediction, with Ā = E[A] and AᴴA replaced by its mean.

        E[AᴴA] = ĀᴴĀ + Cov        Cov[l, m] = (samples − max(l, m))·c(l − m) + min(l, m)·c₋(l − m)

    A is the convolution matrix of what was sent. c is the inverse DFT of the subcarriers' variances, and c₋ that of
    the symbol before, which the prefix also hears.
    """

    def __init__(self) -> None:
        super().__init__()
        self.noise, self.doubt, self.prediction = Gain("variance"), Gain("variance"), Gain("variance")

    def forward(
        self, predicted: Gaussian, samples: Tensor, previous: SoftSymbol, current: SoftSymbol, noise: Tensor
    ) -> Gaussian:
        """The taps' mean and covariance after one OFDM symbol.

        Args:
            predicted: their mean [rows, taps] and covariance [rows, taps, taps] before it.
            samples: in the time domain, complex [rows, prefix + subcarriers].
            previous: what is known of the OFDM symbol before.
            current: what is known of this one.
            noise: the variance per complex sample, [rows].
        """
        length, size = predicted.mean.shape[-1], current.variances.shape[-1]
        matrix = convolution_matrix(previous.waveform, current.waveform, length).to(torch.complex128)
        lags = torch.arange(length, device=samples.device)
        own, before = (
            samples.shape[-1] - torch.maximum(lags[:, None], lags),
            torch.minimum(lags[:, None], lags),
        )
        doubt = own * gram_matrix(current.variances, length) + before * gram_matrix(
            previous.variances, length
        )
        adjoint = matrix.mH
        gram = adjoint @ matrix + doubt * (self.doubt() / size)
        predicted = predicted.replace(covariance=predicted.covariance * self.prediction())
        return condition(
            predicted, gram, (adjoint @ samples.to(torch.complex128)[..., None])[..., 0], noise * self.noise()
        )


class KalmanEqualizer(Equalizer):
    """Demaps one OFDM symbol of a packet, and updates the taps from the decoder's feedback.

    A `TrackingReceiver` runs it over the packet. From one OFDM symbol to the next, the taps follow

        h ← correlation·h + noise

    Args:
        layout: that of a `PacketLink`.
        profile: the taps' mean powers, [taps].
        correlation: of a tap between neighbouring OFDM symbols.
        channel_error: the share of the estimate's variance that the demapper is told. The paper demaps as if its
            estimate were exact, which is 0.
        noise_smoothing: α of the paper's (14), the weight of the old noise variance against that measured on each
            OFDM symbol. None keeps the observation's.
        genie: whether it is told the taps.
        unrolling: its `passes` say how many turbo iterations have parameters of their own.
    """

    layout: PacketLayout  # type: ignore[assignment]

    @checked
    def __init__(
        self,
        layout: PacketLayout,
        profile: Tensor,
        correlation: float,
        *,
        channel_error: Probability = 0.0,
        noise_smoothing: Probability | None = None,
        genie: bool = False,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout)  # type: ignore[arg-type]
        if layout.pilots == 0 and not genie:
            raise SettingError("link.pilots", "the tracker needs pilots to start from; set some")
        self.profile, self.correlation = constant(profile), correlation
        self.noise_smoothing, self.genie = noise_smoothing, genie
        self.layers = nn.ModuleList(KalmanLayer() for _ in range(unrolling.passes))
        self.errors = nn.ModuleList(Learnable("variance", channel_error) for _ in range(unrolling.passes))

    def advice(self) -> str:
        pilots = (
            "as many link.pilots as taps" if self.layout.pilots < len(self.profile) else "more link.pilots"
        )
        return f"receiver.feedback_mix=1, or {pilots}"

    def _part(self, state: KalmanState) -> FrameLayout:
        return self.layout.head if state.first else self.layout.body

    def _spectrum(self, observation: Observation) -> Tensor:
        return torch.fft.fft(observation.samples[:, 0, self.layout.prefix :], norm="ortho")

    def _stationary(self) -> Tensor:
        return torch.diag_embed(self.profile.to(torch.complex128))

    def start(self, observation: Observation, truth: Sent | None) -> KalmanState:
        """Begin packets from the pilots alone: equation (16).

        Args:
            observation: each packet's first OFDM symbol, [rows, 1, prefix + subcarriers].
            truth: for a genie, with that symbol's taps [rows, 1, taps].
        """
        samples, length, pilots = (
            observation.samples[:, 0],
            len(self.profile),
            self.layout.head.pilot_symbols(),
        )
        mean = samples.new_zeros(len(samples), length, dtype=torch.complex128)
        predicted = Gaussian(mean, self._stationary().expand(len(samples), -1, -1))
        matched = matched_filter(self._spectrum(observation), pilots, length)
        estimate = condition(
            predicted, gram_matrix(power(pilots).double(), length), matched, observation.noise_variance
        )
        silence = SoftSymbol(
            torch.zeros_like(samples), samples.real.new_zeros(len(samples), self.layout.symbols)
        )
        return KalmanState(
            observation, true_taps(truth) if self.genie else None, True, predicted, estimate, silence
        )

    def _update(self, state: KalmanState, belief: Tensor, turn: int) -> tuple[Gaussian, SoftSymbol]:
        llr, samples = self._part(state).to_grid(belief)[:, 0], state.observation.samples[:, 0]
        nothing = torch.zeros_like(samples[:, : self.layout.symbols])
        mean, variances = symbol_posterior(
            nothing, nothing.real[:, :1], llr, self.layout.constellation.levels
        )
        current, layer = SoftSymbol(self.layout.waveform(mean), variances), for_turn(self.layers, turn - 1)
        return layer(
            state.predicted, samples, state.previous, current, state.observation.noise_variance
        ), current

    def forward(self, state: KalmanState, feedback: Feedback, turn: int) -> tuple[Tensor, KalmanState]:
        """LLRs [rows, n] of the codeword in the OFDM symbol that `state` holds, and the next state.

        From `turn` 1 on, the taps are first updated from the belief of `feedback`.
        """
        part, y = self._part(state), self._spectrum(state.observation)
        noise, error = state.observation.noise_variance[:, None], torch.zeros_like(y.real[:, :1])
        if not self.genie:
            estimate = self._update(state, feedback.belief, turn)[0] if turn else state.estimate
            state = state.replace(estimate=estimate, taps=estimate.mean.to(y.dtype)[:, None])
            share = for_turn(self.errors, turn)()
            size = share * torch.ones_like(share).copysign(share.detach())  # |share|, with a gradient at 0
            error = (
                estimate.covariance.diagonal(0, 1, 2).real.sum(-1, keepdim=True).clamp_min(0).to(noise.dtype)
                * size
            )
        assert state.taps is not None
        llr = part.constellation.demap(y, noise, torch.fft.fft(state.taps[:, 0], part.symbols), error)
        return part.from_grid(llr), state

    def finish(self, state: KalmanState, feedback: Feedback, decisions: Tensor, turn: int) -> KalmanState:
        """The update after an OFDM symbol's last decoding. The result's `previous` is that symbol.

        Args:
            state: from its last pass.
            feedback: from that decoding.
            decisions: its coded bits [rows, n], from which the noise is measured.
            turn: the number of passes that it has had.
        """
        if self.genie:
            return state
        estimate, current = self._update(state, feedback.belief, turn)
        taps, observation = estimate.mean.to(current.waveform.dtype), state.observation
        if self.noise_smoothing is not None:
            fitted = torch.fft.fft(taps, self.layout.symbols) * self._part(state).modulate(decisions)[:, 0]
            measured = power(self._spectrum(observation) - fitted).mean(-1)
            noise = torch.lerp(measured, observation.noise_variance, self.noise_smoothing).clamp_min(1e-12)
            observation = observation.replace(noise_variance=noise)
        return state.replace(observation=observation, taps=taps[:, None], estimate=estimate, previous=current)

    def predict(self, state: KalmanState, samples: Tensor, told: Any) -> KalmanState:
        """Move on to the next OFDM symbol: equations (36) and (37).

        Args:
            state: from `finish`.
            samples: the next symbol's, [rows, 1, prefix + subcarriers].
            told: its true taps [rows, 1, taps] for a genie, and else None.
        """
        covariance = (
            self.correlation**2 * state.estimate.covariance + (1 - self.correlation**2) * self._stationary()
        )
        predicted = Gaussian(self.correlation * state.estimate.mean, covariance)
        return KalmanState(
            state.observation.replace(samples=samples), told, False, predicted, predicted, state.previous
        )
