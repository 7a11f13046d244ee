"""How the measurements y arise from z = Ax."""

import torch
from torch import Tensor, nn

from unfold.amp.values import average, squared
from unfold.core.checks import NonNegative, checked


class Output(nn.Module):
    """A function of z + w, with Gaussian w. Below, z ~ N(prediction, variance) before y is seen.

    Measurements and predictions are [batch, M]; variances are [batch, 1].
    """

    def __init__(self, noise_variance: float | None, em: bool) -> None:
        super().__init__()
        self.noise_variance = noise_variance
        self.em = em

    def check(self, measurements: Tensor, knows_power: bool) -> None:
        """Refuse measurements that this output cannot have given.

        Args:
            measurements: y, [batch, M].
            knows_power: whether the prior states the scale of x.
        """

    def power(self, measurements: Tensor) -> Tensor:
        """A rough E|z + w|², [batch, 1].

        Args:
            measurements: y, [batch, M].
        """
        return average(squared(measurements))

    def distance(self, measurements: Tensor, z: Tensor) -> Tensor:
        """The mean of the least |w|² with which z gives y, [batch, 1].

        Args:
            measurements: y, [batch, M].
            z: [batch, M].
        """
        return average(squared(measurements - z))

    def as_gaussian(
        self, measurements: Tensor, prediction: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Values z + noise [batch, M] and that noise's variance [batch, 1], which say as much about z as y does.

        Args:
            measurements: y, [batch, M].
            prediction: the mean of z before y is seen, [batch, M].
            variance: its variance, [batch, 1].
            noise: E|w|², [batch, 1].
        """
        return measurements, noise

    def expected_noise(self, power: float, variance: float, noise: float, is_complex: bool) -> float:
        """The variance that `as_gaussian` gives on an infinite problem.

        Args:
            power: E|z|².
            variance: that of z about its prediction.
            noise: E|w|².
            is_complex: whether z is complex.
        """
        return noise


class GaussianOutput(Output):
    """y = Ax + w, with white Gaussian w that is real on a real problem and circular on a complex one.

    Args:
        noise_variance: E|w|² of one measurement, in the units of |y|². None leaves it to EM, which starts at a
            tenth of the mean |y|² and takes one step in each layer, for each row of measurements.
        em: whether EM also tunes a given variance, starting from it.

    Examples:
        >>> GaussianOutput(1e-4).noise_variance
        0.0001
    """

    @checked
    def __init__(self, noise_variance: NonNegative | None = None, *, em: bool = False) -> None:
        super().__init__(noise_variance, em)


def noise_step(noise: Tensor, residual: Tensor, total: Tensor) -> Tensor:
    """One EM step, the mean of E|w|², given a `residual` [batch, M] whose variance should be `total`."""
    share = (noise / total).clamp_max(1)
    return torch.addcmul(noise * (1 - share), share.square(), average(squared(residual)))
