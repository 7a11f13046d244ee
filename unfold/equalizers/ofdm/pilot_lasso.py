"""The LASSO on a grid's pilots, where no genie can pick its penalty."""

from typing import Any

import torch
from torch import Tensor

from unfold.core.checks import Iterations, checked
from unfold.core.records import Observation, Sent
from unfold.core.tensors import energy, power
from unfold.equalizers.equalizer import EqualizerState, block_noise
from unfold.equalizers.lasso import best_on_path, lasso_path, penalty_grid
from unfold.equalizers.ofdm.equalizer import OFDMEqualizer, SoftGains, as_rows
from unfold.equalizers.ofdm.runs import RunLayout
from unfold.priors.learned import EMPrior


def _support(taps: Tensor) -> Tensor:
    return (power(taps) > 0).sum(-1, keepdim=True)


class PilotLasso(OFDMEqualizer):
    """For each run, the best of `penalties` penalties by Mallows' Cp: ‖y − Ax̂‖² + 2σ²·(taps that are not zero)."""

    layout: RunLayout
    reads_belief = False

    @checked
    def __init__(self, layout: RunLayout, *, penalties: Iterations = 24, steps: Iterations = 25) -> None:
        super().__init__(layout, layout.taps)
        self.penalties = penalties
        self.steps = steps
        self.prior = EMPrior(layout.taps)  # only to estimate a noise variance that is not told
        amplitudes = power(layout.pilot_symbols()).unflatten(1, (layout.run_length, -1)).sum(1).sqrt()
        norms = [torch.linalg.matrix_norm(each[:, None] * layout.dft.matrix, 2) for each in amplitudes]
        self.lipschitz = float(max(norms)) ** 2

    def start(self, observation: Observation, truth: Sent | None) -> EqualizerState:
        dft = self.layout.dft
        given = self._pilots(as_rows(observation.samples), block_noise(observation))
        samples = given.samples * (power(given.symbols) > 0)
        matched = dft.adjoint(given.symbols.conj() * samples)
        strength = power(given.symbols)
        penalties = penalty_grid(matched, (given.noise * energy(given.symbols)).sqrt(), self.penalties)
        path = lasso_path(
            lambda x: dft.adjoint(strength * dft(x)), matched, self.lipschitz, penalties, self.steps
        )
        taps = best_on_path(
            path, lambda x: energy(samples - given.symbols * dft(x)) + 2 * given.noise * _support(x)
        )
        return EqualizerState(observation, self.by_frame(taps))

    def _soft_gains(self, state: Any, belief: Tensor, turn: int) -> tuple[SoftGains, EqualizerState]:
        given = self._pilots(as_rows(state.observation.samples), block_noise(state.observation))
        taps = as_rows(state.taps)
        variance = given.noise * _support(taps) / energy(given.symbols)
        return SoftGains(given.samples, given.noise, self.layout.dft(taps), variance), state
