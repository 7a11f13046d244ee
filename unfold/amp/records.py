"""What passes between the layers, and what a solver gives."""

from dataclasses import dataclass

from torch import Tensor

from unfold.core.records import Record


@dataclass(frozen=True)
class State(Record):
    """The fields that `GAMPState` and `VAMPState` share."""

    measurements: Tensor
    estimate: Tensor
    variance: Tensor
    noise_variance: Tensor
    noise_floor: Tensor
    belief: Tensor | None
    tunes_noise: bool


@dataclass(frozen=True)
class Solution(Record):
    """The result of `GAMP` or `VAMP`. For a single vector of measurements, no field has the batch dimension.

    Attributes:
        estimate: x̂ after the last layer, [batch, N].
        variance: each unknown's posterior variance, as the algorithm believes it, [batch, N].
        estimates: x̂ after each layer, [batch, layers, N].
        noise_variance: E|w|², as given or as EM left it, [batch].
        belief: what the prior learned, if it keeps anything. For `BernoulliGaussian` it is the activity and the
            variance, [batch, 2].
        diverged: whether the estimate is not to be trusted, [batch]: it is not finite or out of
            all proportion, or it misses the measurements or swings by more than its variance allows.
    """

    estimate: Tensor
    variance: Tensor
    estimates: Tensor
    noise_variance: Tensor
    belief: Tensor | None
    diverged: Tensor
