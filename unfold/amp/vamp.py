"""Vector approximate message passing."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.amp.evolution import Limit
from unfold.amp.operator import Operator
from unfold.amp.outputs import Output, noise_step
from unfold.amp.priors import Prior
from unfold.amp.records import State
from unfold.amp.solver import Solver
from unfold.amp.values import average
from unfold.core.checks import Fraction, checked
from unfold.core.learnables import Damping, Gain, blend, blend_positive

_SLOPES = 1e-8, 0.99  # the denoiser's mean slope α is held between these, since VAMP divides by 1 − α


@dataclass(frozen=True)
class VAMPState(State):
    """What one `VAMPLayer` passes to the next. `VAMP.start` makes the first.

    Attributes:
        measurements: y, [batch, M].
        estimate: x̂, [batch, N].
        variance: μˣ, [batch, N].
        noise_variance: E|w|², [batch, 1].
        noise_floor: the least noise variance that the precision resolves, [batch, 1].
        belief: the prior's, if it keeps one.
        tunes_noise: whether each layer takes an EM step on the noise variance.
        extrinsic: q, what the prior alone says of x, [batch, N].
        extrinsic_variance: μ^q, [batch, 1].
        prediction: p̂, what all but its own measurement says of each entry of Ax, [batch, M].
        prediction_variance: μᵖ, [batch, 1].
    """

    extrinsic: Tensor
    extrinsic_variance: Tensor
    prediction: Tensor
    prediction_variance: Tensor


def _shares(operator: Operator, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How many dimensions the measurements decide, and how many of x and of Ax they leave, [batch, 1] each.

    Each is a sum of its own, since differences would cancel at a high SNR.
    """
    height, width = operator.shape
    values, weights = (each.to(shift, copy=True) for each in operator.spectrum)
    rank = min(height, width)
    decided, left = (
        rank * (weights * (top / (values + shift))).sum(-1, keepdim=True) for top in (values, shift)
    )
    return decided, left + (width - rank), left + (height - rank)


class VAMPLayer(nn.Module):
    """One iteration of VAMP: a linear MMSE step and the prior, each giving the other only what is new.

    The output step turns y and p̂ into values ỹ = Ax + noise of variance μʸ; Gaussian measurements stay as
    they are. Then, with G = (AᴴA + μʸ/μ^q·I)⁻¹Aᴴ and d = tr(GA)/N,

        r̂ = q + G(ỹ − Aq)/d       μʳ = μ^q·(1 − d)/d       (x̂, μˣ) = prior(r̂, μʳ)
        α = mean(μˣ)/μʳ           q = (x̂ − α·r̂)/(1 − α)    μ^q = μʳ·α/(1 − α)

    It has six learnables, all frozen at first. `mean_damping` and `variance_damping` damp q and μ^q. `linear_variance`
    scales the μ^q in G, `step` the step from q to r̂, `prior_variance` the prior's μʳ, and `onsager` α/(1 − α).

    Args:
        damping: the weight of new values against old ones; 1 is undamped.
    """

    @checked
    def __init__(self, damping: Fraction = 1.0) -> None:
        super().__init__()
        self.mean_damping = Damping(damping)
        self.variance_damping = Damping(damping)
        self.onsager = Gain("onsager")
        self.linear_variance, self.prior_variance, self.step = (Gain("variance") for _ in range(3))

    def _linear(
        self, state: VAMPState, operator: Operator, output: Output
    ) -> tuple[VAMPState, Tensor, Tensor]:
        """The state with a new p̂ and noise variance; r̂; and μʳ."""
        noise = state.noise_variance
        spread = state.extrinsic_variance * self.linear_variance()
        values, values_noise = output.as_gaussian(
            state.measurements, state.prediction, state.prediction_variance, noise
        )
        residual = values - operator.forward(state.extrinsic)
        shift = values_noise / spread
        move = operator.solve(residual, shift)
        decided, left, outputs_left = _shares(operator, shift)
        if state.tunes_noise or values is not state.measurements:
            innovation = (residual - operator.forward(move)) * (operator.shape[0] / outputs_left)
            prediction_variance = values_noise * (decided / outputs_left)
            if state.tunes_noise:
                noise = torch.maximum(
                    noise_step(noise, innovation, prediction_variance + values_noise), state.noise_floor
                )
            state = state.replace(
                prediction=values - innovation, prediction_variance=prediction_variance, noise_variance=noise
            )
        noisy = state.extrinsic + move * (self.step() * operator.shape[1] / decided)
        return state, noisy, spread * (left / decided) * self.prior_variance()

    def forward(self, state: VAMPState, operator: Operator, prior: Prior, output: Output) -> VAMPState:
        """The state after this iteration.

        Args:
            state: from `VAMP.start`, or from the layer before.
            operator: A, as in `solver.operator`.
            prior: the denoiser of x, as in `solver.prior`.
            output: the model of y given Ax, as in `solver.output`.
        """
        state, noisy, noisy_variance = self._linear(state, operator, output)
        estimate, variance = prior(noisy, noisy_variance, state.belief)
        slope = (average(variance) / noisy_variance).clamp(*_SLOPES)
        odds = slope / (1 - slope)
        extrinsic = estimate + (estimate - noisy) * (odds * self.onsager())
        return state.replace(
            estimate=estimate,
            variance=variance,
            belief=prior.update(noisy, noisy_variance, state.belief),
            extrinsic=blend(state.extrinsic, extrinsic, self.mean_damping()),
            extrinsic_variance=blend_positive(
                state.extrinsic_variance, noisy_variance * odds, self.variance_damping()
            ),
        )


class VAMP(Solver):
    """Estimates x from y = output(Ax) by unrolled layers of `VAMPLayer`, each with parameters of its own.

    Each layer solves a regularised least-squares problem: by an SVD, a closed form or conjugate gradients, as
    the operator allows. VAMP therefore takes any singular values. Its state evolution assumes random singular
    vectors. To train it, call `layers.requires_grad_()` and use any optimizer.

    Args:
        operator: A: a matrix [M, N], a `MatrixOperator`, a `PartialDFT` or a `FunctionOperator`.
        prior: a `BernoulliGaussian`, a `LearnedPrior`, or a prior of `unfold.priors` with N taps. Of those,
            only `GaussianMixturePrior` serves real problems, with real Gaussians of its variances.
        output: a `GaussianOutput` or a `QuantizedOutput`. None is Gaussian noise, of a variance left to EM.
        layers: the number of iterations.
        damping: each layer's weight of new values against old ones; 1 is undamped.

    Examples:
        >>> from unfold.amp import BernoulliGaussian, GaussianOutput
        >>> matrix = torch.rand(100, 200, generator=torch.Generator().manual_seed(0)) / 10
        >>> x = (torch.arange(200) % 10 == 0).float()
        >>> solution = VAMP(matrix, BernoulliGaussian(0.1, 1.0), GaussianOutput(1e-8))(matrix @ x)
        >>> bool((solution.estimate - x).abs().max() < 0.01), bool(solution.diverged)
        (True, False)
    """

    _layer = VAMPLayer
    _advice = "use a lower damping, and check the noise variance and the prior"

    def _first(self, state: State) -> VAMPState:
        power = average(state.variance)
        return VAMPState(
            **vars(state),
            extrinsic=state.estimate,
            extrinsic_variance=power,
            prediction=torch.zeros_like(state.measurements),
            prediction_variance=self._row_energy * power,
        )

    def _evolve(self, limit: Limit) -> Iterator[float]:
        spread = limit.power
        prediction_variance = limit.row_energy * limit.power
        while True:
            noise = limit.output_noise(prediction_variance)
            shift = torch.tensor([[noise / spread]], dtype=torch.float64)
            decided, left, outputs_left = map(float, _shares(self.operator, shift))
            noisy_variance = spread * left / decided
            prediction_variance = noise * decided / outputs_left
            yield (error := limit.error(noisy_variance))
            slope = min(max(error / noisy_variance, _SLOPES[0]), _SLOPES[1])
            spread = noisy_variance * slope / (1 - slope)
