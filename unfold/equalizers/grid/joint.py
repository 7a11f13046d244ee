"""Joint channel estimation and detection on any grid, told neither the noise nor the channel's statistics."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from unfold.core import limits
from unfold.core.checks import Natural, Probability, checked
from unfold.core.learnables import Gain, Learnable
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import constant, power
from unfold.equalizers.grid.equalizer import Detector, GridEqualizer, GridState
from unfold.estimators.basis import Basis, has_few_pilots, over_time, usual_doppler
from unfold.estimators.elements import (
    matched_filters,
    over_noise,
    over_symbols,
    residual_of,
    separable_variance,
    turned_and_cavity,
)
from unfold.estimators.oscillators import DriftingOscillator, SteadyOscillator, phase_sums
from unfold.estimators.profile import (
    Profile,
    ProfileDenoiser,
    ProfileUpdate,
    degrees_left,
    live_antennas,
    noise_shares,
)
from unfold.estimators.solver import (
    QUIET,
    Evidence,
    fresh_start,
    gather_evidence,
    local_posterior,
    solve,
)
from unfold.frames.grid import GridLayout
from unfold.kernels.dispatch import fused

_FIRST_NOISE = 0.1  # the guess that learning starts from, beside the samples' power
_PILOT_ROUNDS = 4
_ROUGH_TOLERANCE = 0.05


@dataclass(frozen=True)
class Estimate(Record):
    """The channel is rotation·(the basis times `values`), where a stream sends."""

    values: Tensor  # [frames, antennas, streams·shapes, delays]
    profile: Profile
    rotation: Tensor  # [frames, streams, symbols, subcarriers or 1]
    error: Tensor  # the variance of a gain's error, over the noise variance, [frames, streams, symbols, 1]
    freedom: Tensor  # each coefficient's, in the fit at one antenna, [frames, streams·shapes, delays]


@dataclass(frozen=True)
class Detection(Record):
    """The noise precision that the detector was told, and what it made of it."""

    weight: Tensor  # [frames, symbols, 1]
    precision: Tensor  # of each symbol after soft cancellation, [frames, streams, elements]


@dataclass(frozen=True)
class JointState(GridState):
    estimate: Estimate
    from_pilots: Estimate
    detection: Detection | None = None  # the last one, where there are several streams
    reported: Tensor | None = None  # the channel to report in place of `taps`, on the samples' scale


@fused(planes=2)
def _task(shapes: Tensor, delays: Tensor, noise: Tensor, fine: float) -> tuple[Tensor, Tensor]:
    """What a profile asks of a solve: each coefficient's variance, and the tolerance."""
    tolerance = torch.where(noise < QUIET, fine, _ROUGH_TOLERANCE) * noise
    return shapes[..., None] * delays[:, :, None], tolerance[:, None, None, None]


@fused(planes=1)
def _symbol_errors(blocks: Tensor, shapes: Tensor) -> Tensor:
    return ((shapes @ blocks) * shapes).sum(-1, keepdim=True).clamp_min(0)


class Estimator(nn.Module):
    """`rounds` times: solve for the coefficients, and learn the profile and the noise. Then solve once more.

    The solves numbered in `restarts` begin afresh.
    """

    def __init__(
        self, rounds: int, steps: int = 6, tolerance: float = 0.03, restarts: tuple[int, ...] = ()
    ) -> None:
        super().__init__()
        self.restarts = restarts
        self.steps, self.tolerance, self.updates = (
            steps,
            tolerance,
            nn.ModuleList(ProfileUpdate() for _ in range(rounds)),
        )

    def forward(
        self,
        evidence: Evidence,
        count: Tensor,
        old: Estimate,
        basis: Basis,
        denoiser: ProfileDenoiser | None,
        still: bool = False,
    ) -> Estimate:
        fit, profile = evidence.fit_of(old.values), old.profile
        for index, update in enumerate([*self.updates, None]):
            variances, tolerance = _task(profile.shapes, profile.delays, profile.noise, self.tolerance)
            if still:
                variances = variances * basis.still
            if index in self.restarts:
                fit = fresh_start(evidence, fit, variances, profile.noise, basis.crowding)
            posterior = local_posterior(evidence, variances, profile.noise, basis.crowding)
            fit = solve(evidence, posterior, fit, tolerance.flatten(), self.steps)
            if update is not None:
                profile = update(profile, fit, evidence, posterior, count, basis, denoiser)
        streams, shapes = profile.shapes.shape[1:]
        blocks = posterior.covariance.sum(-1).real.view(-1, streams, shapes, streams, shapes)
        error = _symbol_errors(blocks.diagonal(0, 1, 3).permute(0, 3, 1, 2), basis.shapes)
        return Estimate(fit.values, profile, old.rotation, error, posterior.freedom)


@fused(planes=1)
def _precisions(
    noise: Tensor, error: Tensor, energy: float, noise_gain: Learnable, error_gain: Learnable
) -> Tensor:
    return 1 / (noise[:, None, None] * (noise_gain() + error_gain() * energy * error.sum(1)))


class Readout(nn.Module):
    """The gains on the noise and on the channel's error, as the detector is told them."""

    def __init__(self) -> None:
        super().__init__()
        self.noise, self.error = Gain("variance"), Gain("variance")

    def forward(self, estimate: Estimate, energy: float) -> Tensor:
        """The precision of each symbol's noise, [frames, symbols, 1]."""
        return _precisions(estimate.profile.noise, estimate.error, energy, self.noise, self.error)


@fused(planes=1)
def _scaled(llr: Tensor, gain: Learnable) -> Tensor:
    return llr * gain()


class JointLayer(nn.Module):
    """One estimate from soft symbols (x̄, v), which have seen the samples themselves.

    An element counts with the weight u = σ²/(σ² + Σ v·|ĥ|²). The matched filter is u·(x̄*·y − v·ĥ): the second
    term takes out the noise that x̄ has absorbed, by Stein's identity. The detector then gets each gain without
    that element's own share, ĥ − error·u·(x̄*·(y − Σ ĥ·x̄) − v·ĥ). With several streams, v is the
    `separable_variance`: the whole variance would overcorrect, and the estimate would diverge.
    """

    def __init__(self) -> None:
        super().__init__()
        self.belief, self.interference = Gain("feedback"), Gain("variance")
        self.absorbed, self.cavity = Gain("onsager"), Gain("onsager")
        self.estimator, self.readout = Estimator(1), Readout()

    def evidence(
        self, state: JointState, mean: Tensor, variance: Tensor, owner: "JointEqualizer"
    ) -> tuple[Evidence, Tensor, Tensor]:
        """Also gives the elements' weights, and what each stream's matched filter has absorbed."""
        samples, channel, old = state.observation.samples, state.taps, state.estimate
        assert channel is not None
        if (last := state.detection) is not None:
            precision = last.precision.view(variance.shape)
            variance = separable_variance(variance, channel, old.profile.trust, last.weight, precision)
        shares = noise_shares(old.profile.trust, old.profile.noise, self.interference)
        corrected, turned, weight, absorbed, energy = matched_filters(
            samples, channel, mean, variance, old.rotation, owner.layout.used, shares, self.absorbed()
        )
        return (
            gather_evidence(owner.basis, owner.basis.shapes, energy, turned, weight, corrected),
            weight,
            absorbed,
        )

    def forward(self, state: JointState, llr: Tensor, owner: "JointEqualizer") -> "Detectable":
        mean, variance = owner.layout.soft_symbols(_scaled(llr, self.belief))
        evidence, weight, absorbed = self.evidence(state, mean, variance, owner)
        estimate = self.estimator(evidence, weight.sum((1, 2)), state.estimate, owner.basis, owner.denoiser)
        channel = owner.channel(estimate)
        residual = residual_of(state.observation.samples, channel, mean)
        turn = owner.phase_turn(estimate, channel, residual, mean, weight)
        both = turned_and_cavity(
            channel, residual, mean, turn, weight, absorbed, estimate.error, self.cavity()
        )
        return Detectable(estimate.replace(rotation=estimate.rotation * turn), *both)


@dataclass(frozen=True)
class Detectable(Record):
    estimate: Estimate
    channel: Tensor
    cavity: Tensor  # each gain without its own element's share


class JointEqualizer(GridEqualizer):
    """Estimates each stream's channel over delay and time, and learns its profile and the noise from the frame.

    The first turbo iteration estimates from the pilots and detects. Each later one runs `layers` layers, which
    estimate from the pilots and the soft data, and detect again. Where the grid has few pilots, a frame that the
    first iteration does not decode is also tried as one whose channel holds still.

    Args:
        layout: from `ResourceGrid.layout`.
        layers: in each turbo iteration but the first. With none, the estimate from the pilots stays.
        max_doppler: the largest Doppler shift that the basis is made for, in cycles an OFDM symbol. None is 0.03,
            or one cycle a frame if that is less.
        max_offset: the largest carrier offset looked for, in cycles an OFDM symbol.
        refit: whether a decoded frame's channel and noise are estimated once more, from its bits. Otherwise
            every frame reports the channel that its pilots gave. It changes no bit.
        denoiser: whether a small network corrects the delay profile. Untrained, it changes nothing.
        detector: `lmmse` after soft cancellation, or the `exact` sum over all streams' points.
        oscillator: follows phase and clock through a long frame, in place of the search for `max_offset`.
        unrolling: which layers have parameters of their own.
    """

    @checked
    def __init__(
        self,
        layout: GridLayout,
        *,
        layers: Annotated[Natural, Field(le=limits.ITERATIONS)] = 2,
        max_doppler: Probability | None = None,
        max_offset: Probability = 0.04,
        refit: bool = True,
        denoiser: bool = False,
        detector: Detector = "lmmse",
        oscillator: DriftingOscillator | None = None,
        unrolling: Unrolling = Unrolling(),
    ) -> None:
        super().__init__(layout, detector)
        grid = layout.grid
        max_doppler = usual_doppler(grid.symbols) if max_doppler is None else max_doppler
        self.basis = Basis(grid, max_doppler)
        self.tries_still = oscillator is None and has_few_pilots(grid, max(max_doppler, max_offset))
        self.oscillator = oscillator or SteadyOscillator(grid, max(max_offset, 1e-6))
        self.rows = constant(np.flatnonzero((grid.pilots != 0).any((0, 2))))
        self.own_rows, self.own_columns = (constant(layout.reach.amax(dim, keepdim=True)) for dim in (2, 1))
        self.denoiser = ProfileDenoiser() if denoiser else None
        self.first, self.readout = (
            Estimator(_PILOT_ROUNDS, restarts=(1, 2)),
            Readout(),
        )
        self.stack = LayerStack(JointLayer, layers, unrolling, warm_start=True) if layers else None
        self.reads_belief, self.tilt = layers > 0, Gain("variance")
        self.refit, self.last = refit, Estimator(1, steps=32, tolerance=0.005)
        for learnable in self.last.modules():
            learnable.idle = True  # type: ignore[assignment]

    @property
    def refits(self) -> bool:
        return self.refit and self.stack is not None

    def advice(self) -> str:
        return "more pilots, a larger receiver.max_doppler or receiver.max_offset, or a longer prefix"

    def channel(self, estimate: Estimate) -> Tensor:
        """The gains of an `estimate`, [frames, antennas, streams, symbols, subcarriers].

        They are zero outside the rows and columns of a stream.
        """
        gains = self.basis.to_subcarriers(estimate.values.unflatten(2, (self.layout.blocks, -1)))
        rotation, reach = estimate.rotation, self.layout.reach
        if rotation.shape[-1] > 1:
            return over_time(self.basis.shapes, gains) * (rotation * reach)[:, None]
        return over_symbols(gains, self.basis.shapes, rotation, self.own_rows, self.own_columns)

    def phase_turn(
        self, estimate: Estimate, channel: Tensor, residual: Tensor, mean: Tensor, weight: Tensor
    ) -> Tensor:
        """The phase that the residual shows for each stream.

        Args:
            estimate: gives the noise and the rotation so far.
            channel: its gains, [frames, antennas, streams, symbols, subcarriers].
            residual: the samples less what those explain, [frames, antennas, symbols, subcarriers].
            mean: the soft symbols, [frames, streams, symbols, subcarriers].
            weight: how much each element counts, [frames, symbols, subcarriers].

        Returns:
            Factors of unit modulus, [frames, streams, symbols, subcarriers or 1].
        """
        profile = estimate.profile
        sums = phase_sums(channel.flatten(3), mean.flatten(2), residual.flatten(2), profile.trust).view(
            mean.shape
        )
        return self.oscillator.correction(over_noise(sums, weight, profile.noise), estimate.rotation)

    def follow_phase(
        self, estimate: Estimate, channel: Tensor, residual: Tensor, mean: Tensor, weight: Tensor
    ) -> tuple[Estimate, Tensor, Tensor]:
        """The `estimate`, `channel` and `residual` after each stream is turned by its `phase_turn`.

        Those three, `mean` and `weight` are as for that method.
        """
        turn = self.phase_turn(estimate, channel, residual, mean, weight)
        residual = residual_of(residual, channel, mean * (turn - 1))
        return estimate.replace(rotation=estimate.rotation * turn), channel * turn[:, None], residual

    def _from_pilots(
        self, samples: Tensor, rows: Tensor, rotation: Tensor | None, still: bool = False
    ) -> Estimate:
        layout, basis, frames = self.layout, self.basis, samples.shape[0]
        alive = (power(samples).sum((2, 3)) > 0).to(layout.used.dtype)
        samples, pilots = samples.index_select(2, rows), layout.pilot_symbols().index_select(1, rows)
        present = (power(pilots).sum(0) > 0).to(alive.dtype)
        others = (
            layout.data.index_select(1, rows).sum(0).to(alive.dtype) / layout.blocks
        )  # their data are noise
        weight = (present / (1 + others / _FIRST_NOISE)).expand(frames, -1, -1)
        matched = (pilots.conj() * weight[:1]) * samples[:, :, None]
        if rotation is None:
            rotation = self.oscillator.search(basis.to_delays(matched), rows)
        turn = rotation.index_select(2, rows)
        evidence = gather_evidence(
            basis,
            basis.shapes[rows],
            power(samples) * weight[:, None],
            pilots * turn,
            weight,
            matched * turn.conj()[:, None],
        )
        strength = 1 / (layout.blocks * layout.constellation.energy)
        shares = basis.shares * self.tilt() ** torch.arange(len(basis.shares), device=rows.device)
        profile = Profile(
            (strength * basis.start).expand(frames, layout.blocks, -1),
            (shares / shares.sum()).expand(frames, layout.blocks, -1),
            alive.new_full((frames,), _FIRST_NOISE),
            alive,
        )
        blank = Estimate(torch.zeros_like(evidence.matched), profile, rotation, alive, alive)
        return self.first(
            evidence, present.sum().expand(frames), blank, basis, None if still else self.denoiser, still
        )

    def _long_frame_rotation(self, samples: Tensor) -> Tensor:
        """Compare every symbol's pilots with the channel that the symbols of most pilots give."""
        pilots, grid = self.layout.pilot_symbols(), self.layout.grid
        counts = (grid.pilots != 0).sum((0, 2))
        rows = torch.from_numpy(np.flatnonzero(counts >= 0.75 * counts.max())).to(samples.device)
        still = samples.new_ones(len(samples), *pilots.shape[:2], 1)
        estimate = self._from_pilots(samples, rows, still)
        channel, symbols = self.channel(estimate), pilots.expand(len(samples), -1, -1, -1)
        weight = self.layout.used.expand(len(samples), -1, -1)
        return self.follow_phase(estimate, channel, residual_of(samples, channel, symbols), symbols, weight)[
            0
        ].rotation

    def start(self, observation: Observation, truth: Sent | None) -> JointState:
        observation, level = self.scaled(observation)
        samples, drifts = observation.samples, isinstance(self.oscillator, DriftingOscillator)
        estimate = self._from_pilots(
            samples, self.rows, self._long_frame_rotation(samples) if drifts else None
        )
        return self._state(observation, level, estimate)

    def _state(self, observation: Observation, level: Tensor, estimate: Estimate) -> JointState:
        state = JointState(observation, self.channel(estimate), level, estimate, estimate)
        return state if self.refit else state.replace(reported=self.estimates(state)["taps"])

    def second_start(self, state: JointState) -> JointState | None:
        if not self.tries_still:
            return None
        unturned = torch.ones_like(state.estimate.rotation)
        estimate = self._from_pilots(state.observation.samples, self.rows, unturned, still=True)
        return self._state(state.observation, state.level, estimate)

    def _detected(
        self, state: JointState, channel: Tensor, readout: Readout, prior: Tensor
    ) -> tuple[Tensor, JointState]:
        weight = readout(state.estimate, self.layout.constellation.energy)
        samples, trust = state.observation.samples, state.estimate.profile.trust
        llr, precision = self._detect(samples, channel, trust, weight, prior)
        return llr, state.replace(detection=Detection(weight, precision) if self.layout.blocks > 1 else None)

    def forward(self, state: JointState, feedback: Feedback, turn: int) -> tuple[Tensor, JointState]:
        layout = self.layout
        prior = layout.to_grid(feedback.extrinsic)
        assert state.taps is not None
        if turn == 0 or self.stack is None:
            llr, state = self._detected(state, state.taps, self.readout, prior)
            return layout.from_grid(llr), state
        belief = layout.to_grid(feedback.belief)
        for index in range(self.stack.depth):
            layer = self.stack.layer(turn - 1, index)
            new: Detectable = layer(state, belief, self)
            state = state.replace(taps=new.channel, estimate=new.estimate)
            llr, state = self._detected(state, new.cavity, layer.readout, prior)
            belief = prior + llr if index + 1 < self.stack.depth else belief
        return layout.from_grid(llr), state

    def estimates(self, state: JointState) -> dict[str, Tensor]:  # type: ignore[override]
        noise = state.estimate.profile.noise
        taps = super().estimates(state) if state.reported is None else {"taps": state.reported}
        return taps | {"noise_variance": noise * state.level.square()}

    def undecoded_estimates(self, state: JointState) -> dict[str, Tensor]:
        """The last `state`'s estimate from soft data, shrunk towards the pilots' own as far as it has strayed.

        A better estimate differs from the pilots' by less than their error. What goes beyond that comes from wrong
        decisions, so each stream keeps the share 1/(1 + r²) of the difference, where r is its power over that error.
        It keeps less again where the data have raised the estimate of the noise.
        """
        if not self.refits or state.taps is None:
            return {}
        first, last = state.from_pilots, state.estimate
        start = self.channel(first)
        difference = state.taps - start
        error = (first.error * self.layout.reach).mean((2, 3)) * first.profile.noise[:, None]
        share = 1 / (1 + (power(difference).mean((1, 3, 4)) / (error + 1e-12)).square())
        share = share * (first.profile.noise / last.profile.noise).clamp_max(1)[:, None]
        noise = torch.lerp(first.profile.noise, last.profile.noise, share.amin(1))
        estimate = last.replace(profile=last.profile.replace(noise=noise))
        return self.estimates(
            state.replace(taps=start + difference * share[:, None, :, None, None], estimate=estimate)
        )

    def final_estimates(self, state: JointState, codeword: Tensor) -> dict[str, Tensor]:
        if not self.refits:
            return {}
        samples, symbols, estimate = state.observation.samples, self.layout.modulate(codeword), state.estimate
        weight, turned = self.layout.used.expand(samples.shape[0], -1, -1), symbols * estimate.rotation
        evidence = gather_evidence(
            self.basis,
            self.basis.shapes,
            power(samples) * weight[:, None],
            turned,
            weight,
            turned.conj()[:, None] * samples[:, :, None],
        )
        count = weight.sum((1, 2))
        estimate = self.last(evidence, count, estimate, self.basis, None)
        channel = self.channel(estimate)
        estimate, channel, residual = self.follow_phase(
            estimate, channel, residual_of(samples, channel, symbols), symbols, weight
        )
        alive, left = live_antennas(estimate.profile.trust), degrees_left(count, estimate.freedom)
        noise = power(residual).sum((1, 2, 3)) / alive / left
        return self.estimates(
            state.replace(
                taps=channel, estimate=estimate.replace(profile=estimate.profile.replace(noise=noise))
            )
        )
