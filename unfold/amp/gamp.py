"""Generalized approximate message passing."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.amp.evolution import Limit
from unfold.amp.gamp_step import GAMPMessages, OutputMessage, TunedLayer, gamp_step
from unfold.amp.operator import Operator
from unfold.amp.outputs import Output, noise_step
from unfold.amp.priors import Prior
from unfold.amp.records import State
from unfold.amp.solver import Solver
from unfold.core.checks import Fraction, checked


@dataclass(frozen=True)
class GAMPState(State):
    """What one `GAMPLayer` passes to the next. `GAMP.start` makes the first.

    Attributes:
        measurements: y, [batch, M].
        estimate: x̂, [batch, N].
        variance: μˣ, [batch, N].
        noise_variance: E|w|², [batch, 1].
        noise_floor: the least noise variance that the precision resolves, [batch, 1].
        belief: the prior's, if it keeps one.
        tunes_noise: whether each layer takes an EM step on the noise variance.
        score: û, damped, [batch, M].
        precision: 1/μʳ, damped, [batch, 1].
        anchor: the damped x̂ from which r̂ steps, [batch, N].
    """

    score: Tensor
    precision: Tensor
    anchor: Tensor


class GAMPLayer(TunedLayer):
    """One iteration of GAMP, with one variance for all entries. With a the mean of |A|²,

        μᶻ = a·Σμˣ           p̂ = Ax̂ − μᶻ·û       (û, μᵘ) = output step(y, p̂, μᶻ)
        μʳ = 1/(a·Σμᵘ)       r̂ = x̂ + μʳ·Aᴴû       (x̂, μˣ) = prior(r̂, μʳ)

    It has seven learnables, all frozen at first. `score_damping`, `precision_damping` and `tap_damping` damp û, 1/μʳ
    and x̂/μʳ. `onsager` scales μᶻ·û, `gain_variance` the output step's μᶻ, `step` μʳ·Aᴴû, and `tap_variance`
    the prior's μʳ.

    Args:
        damping: the weight of new values against old ones; 1 is undamped.
    """

    @checked
    def __init__(self, damping: Fraction = 1.0) -> None:
        super().__init__(damping)

    def forward(self, state: GAMPState, operator: Operator, prior: Prior, output: Output) -> GAMPState:
        """The state after this iteration.

        Args:
            state: from `GAMP.start`, or from the layer before.
            operator: A, as in `solver.operator`.
            prior: the denoiser of x, as in `solver.prior`.
            output: the model of y given Ax, as in `solver.output`.
        """
        noise = state.noise_variance

        def output_step(prediction: Tensor, variance: Tensor) -> OutputMessage:
            values, values_noise = output.as_gaussian(state.measurements, prediction, variance, noise)
            residual = values - prediction
            total = variance + values_noise
            return OutputMessage(residual / total, operator.shape[0] / total, (residual, total))

        def denoise(estimate: Tensor, variance: Tensor, belief: Any) -> tuple[Tensor, Tensor, Any]:
            mean, variances = prior(estimate, variance, belief)
            return mean, variances, prior.update(estimate, variance, belief)

        summed = state.precision / operator.entry_power
        old = GAMPMessages(
            state.estimate, state.variance, state.score, summed, state.anchor, belief=state.belief
        )
        new, seen = gamp_step(old, operator, output_step, denoise, self._tuning(weighs_taps=True))
        if state.tunes_noise:
            noise = torch.maximum(noise_step(noise, *seen.residuals), state.noise_floor)
        return state.replace(
            estimate=new.taps,
            variance=new.variance,
            noise_variance=noise,
            belief=new.belief,
            score=new.score,
            precision=new.precision * operator.entry_power,
            anchor=new.anchor,
        )


class GAMP(Solver):
    """Estimates x from y = output(Ax) by unrolled layers of `GAMPLayer`, each with parameters of its own.

    A layer costs one product with A and one with Aᴴ. GAMP suits matrices with independent zero-mean entries of
    one variance, which its state evolution assumes. On ill-conditioned or non-zero-mean ones it can diverge,
    and then warns; use `VAMP` then. To train it, call `layers.requires_grad_()` and use any optimizer.

    Args:
        operator: A: a matrix [M, N], a `MatrixOperator`, a `PartialDFT` or a `FunctionOperator`.
        prior: a `BernoulliGaussian`, a `LearnedPrior`, or a prior of `unfold.priors` with N taps. Of those,
            only `GaussianMixturePrior` serves real problems, with real Gaussians of its variances.
        output: a `GaussianOutput` or a `QuantizedOutput`. None is Gaussian noise, of a variance left to EM.
        layers: the number of iterations.
        damping: each layer's weight of new values against old ones; 1 is undamped.

    Examples:
        >>> from unfold.amp import BernoulliGaussian, GaussianOutput
        >>> matrix = torch.randn(100, 200, generator=torch.Generator().manual_seed(0)) / 10
        >>> x = (torch.arange(200) % 10 == 0).float()
        >>> solution = GAMP(matrix, BernoulliGaussian(0.1, 1.0), GaussianOutput(1e-6))(matrix @ x)
        >>> bool((solution.estimate - x).abs().max() < 0.01), list(solution.estimates.shape)
        (True, [30, 200])
    """

    _layer = GAMPLayer
    _advice = "use VAMP or a lower damping, and check the noise variance and the prior"

    def _first(self, state: State) -> GAMPState:
        score = torch.zeros_like(state.measurements)
        precision = torch.zeros_like(state.noise_variance)
        return GAMPState(**vars(state), score=score, precision=precision, anchor=state.estimate)

    def _judged(self, state: State, diverged: Tensor) -> Tensor:
        """Where GAMP is unstable, damping can stall it, or EM take the signal for noise, while all looks sound."""
        undamped_limit = 2 * (1 + min(self.operator.shape) / max(self.operator.shape))
        if (self._is_plain and not state.tunes_noise) or self.operator.peak <= 1.05 * undamped_limit:
            return diverged
        if state.tunes_noise:
            diverged = diverged | (state.noise_variance > 0.1 * self.output.power(state.measurements))[:, 0]
        if not diverged.all():
            problem = "GAMP is unstable on this operator, which damping or EM can hide"
            warnings.warn(f"{problem}; check its estimates against VAMP", RuntimeWarning, stacklevel=5)
        return diverged

    def _evolve(self, limit: Limit) -> Iterator[float]:
        height, width = self.operator.shape
        expected = min(height, width) / max(height, width)  # for independent entries
        if abs(self.operator.scatter - expected) > 0.05 + 0.2 * expected:
            problem = "GAMP's state evolution is for independent zero-mean entries"
            warnings.warn(
                f"{problem}, and this operator's singular values differ", RuntimeWarning, stacklevel=2
            )
        error = limit.power
        while True:
            spread = limit.row_energy * error
            error = limit.error((spread + limit.output_noise(spread)) / (self.operator.entry_power * height))
            yield error
