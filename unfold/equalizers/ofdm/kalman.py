"""The EM-based Kalman filter that tracks a channel from one OFDM symbol to the next."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.checks import Probability, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Gain, Learnable
from unfold.core.records import Feedback, Observation, Record, Sent, true_taps
from unfold.core.stack import Unrolling, for_turn
from unfold.core.tensors import constant, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.linear import gram_matrix, matched_filter
from unfold.frames.layout import FrameLayout
from unfold.frames.packets import PacketLayout
from unfold.links.packets import convolution_matrix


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
    noise = noise.double()[:, None, None]
    gram = gram.to(torch.complex128)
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
        self.noise = Gain("variance")
        self.doubt = Gain("variance")  # on Cov, under its name in released checkpoints
        self.prediction = Gain("variance")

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
        length = predicted.mean.shape[-1]
        size = current.variances.shape[-1]
        matrix = convolution_matrix(previous.waveform, current.waveform, length).to(torch.complex128)
        lags = torch.arange(length, device=samples.device)
        own = samples.shape[-1] - torch.maximum(lags[:, None], lags)
        before = torch.minimum(lags[:, None], lags)
        covariance = own * gram_matrix(current.variances, length) + before * gram_matrix(
            previous.variances, length
        )
        gram = matrix.mH @ matrix + covariance * (self.doubt() / size)
        matched = (matrix.mH @ samples.to(torch.complex128)[..., None])[..., 0]
        predicted = predicted.replace(covariance=predicted.covariance * self.prediction())
        return condition(predicted, gram, matched, noise * self.noise())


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
        self.profile = constant(profile)
        self.correlation = correlation
        self.noise_smoothing = noise_smoothing
        self.genie = genie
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
        samples = observation.samples[:, 0]
        length = len(self.profile)
        pilots = self.layout.head.pilot_symbols()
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
        llr = self._part(state).to_grid(belief)[:, 0]
        samples = state.observation.samples[:, 0]
        mean, variances = self.layout.constellation.moments(llr)
        current = SoftSymbol(self.layout.waveform(mean), variances)
        layer = for_turn(self.layers, turn - 1)
        return layer(
            state.predicted, samples, state.previous, current, state.observation.noise_variance
        ), current

    def forward(self, state: KalmanState, feedback: Feedback, turn: int) -> tuple[Tensor, KalmanState]:
        """LLRs [rows, n] of the codeword in the OFDM symbol that `state` holds, and the next state.

        From `turn` 1 on, the taps are first updated from the belief of `feedback`.
        """
        part = self._part(state)
        y = self._spectrum(state.observation)
        noise = state.observation.noise_variance[:, None]
        error = torch.zeros_like(y.real[:, :1])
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
        taps = estimate.mean.to(current.waveform.dtype)
        observation = state.observation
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
