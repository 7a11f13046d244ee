"""Priors on the unknowns, for real and complex problems."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from unfold.amp.values import average, squared
from unfold.core.checks import Fraction, Positive, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Gain
from unfold.priors.prior import Denoiser

Variance = Annotated[Positive, Field(ge=1e-30, le=1e30)]


class Prior(Denoiser):
    """A denoiser of the unknowns. What it learns from each row of measurements is its `belief`, [batch, ...]."""

    def check(self, size: int, is_complex: bool) -> None:
        """Refuse a problem that the prior does not fit.

        Args:
            size: the number of unknowns.
            is_complex: whether they are complex.
        """

    @property
    def knows_power(self) -> bool:
        """Whether `power` is given, and not guessed from the measurements."""
        return True

    @property
    def adapts(self) -> bool:
        """Whether `update` changes the belief."""
        return False

    def start(self, power: Tensor, rate: float) -> Tensor | None:
        """The belief before the first layer.

        Args:
            power: E|x|² as the measurements suggest it, [batch, 1].
            rate: M/N.
        """
        return None

    def power(self, belief: Tensor | None) -> Tensor:
        """The mean of E|x|² over the unknowns, as a scalar or [batch, 1].

        Args:
            belief: from `start` or `update`.
        """
        raise NotImplementedError

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor | None:
        """The belief for the next layer.

        Args:
            estimate: x plus Gaussian noise, [batch, N].
            variance: of that noise, [batch, 1].
            belief: this layer's.
        """
        return belief

    def components(self) -> tuple[Tensor, Tensor]:
        """For state evolution: the prior as zero-mean Gaussians' weights and variances, [components, N or 1]."""
        raise SettingError("prior", "state evolution needs a Bernoulli-Gaussian or Gaussian mixture prior")


def evidence(powers: Tensor, variance: Tensor, variances: Tensor, is_complex: bool) -> Tensor:
    """The log odds, from |r|², that r = x + noise of that `variance` has x Gaussian of `variances` and not zero."""
    odds = powers / variance * (variances / (variances + variance)) - (variances / variance).log1p()
    return odds if is_complex else odds / 2


class BernoulliGaussian(Prior):
    """Independent unknowns with p(x) = (1 − activity)·δ(x) + activity·N(x; 0, variance).

    The Gaussian is real on a real problem and circular on a complex one. A value that is left out is found by
    EM, for each row of measurements, with one step in each layer. `Solution.belief` then holds the activity
    and the variance, [batch, 2].

    Args:
        activity: the probability that an unknown is not zero. 1 gives a Gaussian prior.
        variance: E|x|² of those that are not zero.
        em: whether EM also tunes the values that are given, starting from them.

    Examples:
        >>> mean, variance = BernoulliGaussian(1.0, 3.0)(torch.tensor([[2.0]]), torch.tensor([[1.0]]))
        >>> round(mean.item(), 3), round(variance.item(), 3)
        (1.5, 0.75)
    """

    @checked
    def __init__(
        self, activity: Fraction | None = None, variance: Variance | None = None, *, em: bool = False
    ) -> None:
        super().__init__()
        self.activity = activity
        self.variance = variance
        self.em = em
        self.activity_gain = Gain("prior")
        self.variance_gain = Gain("prior")

    @property
    def knows_power(self) -> bool:
        """Whether the variance is given."""
        return self.variance is not None

    @property
    def adapts(self) -> bool:
        """Whether EM tunes anything."""
        return self.em or self.activity is None or self.variance is None

    def start(self, power: Tensor, rate: float) -> Tensor:
        """The activity and variance before the first layer, [batch, 2].

        Args:
            power: E|x|² as the measurements suggest it, [batch, 1].
            rate: M/N.
        """
        one = torch.ones_like(power)
        activity = (one * (self.activity or min(0.35 * rate, 0.5)) * self.activity_gain()).clamp_max(1)
        variance = power / activity if self.variance is None else one * self.variance
        return torch.cat([activity, variance * self.variance_gain()], -1)

    def _given(self, like: Tensor) -> Tensor:
        if self.activity is None or self.variance is None:
            raise SettingError("belief", "a prior whose values are left to EM needs one")
        return self.start(like, 1.0)

    def power(self, belief: Tensor | None) -> Tensor:
        """activity·variance, [batch, 1].

        Args:
            belief: the activity and variance, [batch, 2]; None for the given ones.
        """
        belief = self._given(self.activity_gain().new_ones(1, 1).double()) if belief is None else belief
        return belief[:, :1] * belief[:, 1:]

    def _posterior(self, estimate: Tensor, variance: Tensor, belief: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log odds of not being zero, and in that case the shrinkage and |E x|²."""
        activity = belief[:, :1]
        spread = belief[:, 1:]
        powers = squared(estimate)
        odds = activity.clamp_max(1 - torch.finfo(belief.dtype).eps).logit()
        shrink = spread / (spread + variance)
        return odds + evidence(powers, variance, spread, estimate.is_complex()), shrink, shrink**2 * powers

    def forward(
        self, estimate: Tensor, variance: Tensor, belief: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of x, [batch, N] each.

        Args:
            estimate: x plus Gaussian noise, real or complex, [batch, N].
            variance: E|noise|², [batch, 1].
            belief: the activity and variance, [batch, 2]; None for the given ones.
        """
        belief = self._given(variance) if belief is None else belief
        odds, shrink, strength = self._posterior(estimate, variance, belief)
        active = odds.sigmoid()
        return estimate * (active * shrink), active * (shrink * variance + (-odds).sigmoid() * strength)

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor | None:
        """One EM step on the values that are tuned, [batch, 2].

        Args:
            estimate: x plus Gaussian noise, [batch, N].
            variance: E|noise|², [batch, 1].
            belief: the activity and variance before it, [batch, 2].
        """
        if belief is None or not self.adapts:
            return belief
        odds, shrink, strength = self._posterior(estimate, variance, belief)
        active = odds.sigmoid() + 1e-10
        activity, spread = belief.split(1, -1)
        if self.em or self.activity is None:
            activity = average(active).clamp(0.1 / estimate.shape[-1], 1)
        if self.em or self.variance is None:
            spread = average(active * strength) / average(active) + shrink * variance
        return torch.cat([activity, spread], -1)

    def components(self) -> tuple[Tensor, Tensor]:
        """The weights and variances of the zero and the Gaussian, [2, 1] each."""
        activity, variance = self._given(self.activity_gain().new_ones(1, 1).double())[0].tolist()
        both = torch.tensor([[1 - activity, activity], [0, variance]], dtype=torch.float64)
        return both[0, :, None], both[1, :, None]


def mixture_moments(
    powers: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor, is_complex: bool
) -> tuple[Tensor, Tensor]:
    """E[x]/r and the posterior variance [rows, N] from |r|², for a mixture [1, components, N or 1]."""
    spread = variances + variance[:, None]
    likelihood = -(powers[:, None] / spread + spread.log()) * (1.0 if is_complex else 0.5)
    weight = (log_weights + likelihood).softmax(1)
    shrink = variances / spread
    mean = (weight * shrink).sum(1)
    return mean, mean * variance + powers * (weight * (shrink - mean[:, None]).square()).sum(1)
