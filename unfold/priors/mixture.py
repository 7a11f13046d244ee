"""Independent taps, each a mixture of zero-mean Gaussians."""

import torch
from torch import Tensor, nn

from unfold.core.errors import UnfoldError
from unfold.core.tensors import power
from unfold.kernels.compiling import compilable
from unfold.kernels.dispatch import twin
from unfold.priors.prior import TapPrior

_NEGLIGIBLE = 1e-20  # stands for zero, which has no logarithm


def log_likelihoods(powers: Tensor, variance: Tensor, variances: Tensor) -> Tensor:
    """log CN(r; 0, variances + variance) + log π for each component, [blocks, components, taps], from |r|²."""
    spread = variances + variance[:, None]
    return -powers[:, None] / spread - spread.log()


@compilable
def _shrinkage(
    powers: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    weight = (log_weights + log_likelihoods(powers, variance, variances)).softmax(1)
    shrink = variances / (variances + variance[:, None])
    mean = (weight * shrink).sum(1)
    return mean, mean * variance + powers * (weight * (shrink - mean[:, None]).square()).sum(1)


@twin("priors", "priors")
def mixture_posterior(
    estimate: Tensor, variance: Tensor, log_weights: Tensor, variances: Tensor
) -> tuple[Tensor, Tensor]:
    """The taps' posterior mean and variance. The mixture is [blocks or 1, components, taps or 1]."""
    shrink, spread = _shrinkage(power(estimate), variance, log_weights, variances)
    return estimate * shrink, spread


def frozen(values: Tensor) -> nn.Parameter:
    return nn.Parameter(values.to(torch.get_default_dtype()).clone(), requires_grad=False)


class GaussianMixturePrior(TapPrior):
    """Independent taps, each a mixture of zero-mean Gaussians.

        p(x_j) = Σ_d weights[d, j]·CN(x_j; 0, variances[d, j])

    Args:
        weights: [components, taps]; or [components, 1], shared by all taps. Each column is scaled to a sum of one.
        variances: in the same shape. A variance of zero gives exactly sparse taps.
        taps: how many share a mixture of one column. None is the number of columns.

    Examples:
        Nine taps in ten are zero. A weak estimate is taken for noise, and a strong one is kept:

        >>> import torch
        >>> prior = GaussianMixturePrior(torch.tensor([[0.9], [0.1]]), torch.tensor([[0.0], [1.0]]), taps=2)
        >>> mean, variance = prior(torch.tensor([[0.1 + 0j, 1 + 0j]]), torch.tensor([[0.01]]), None)
        >>> mean.real.round(decimals=2)
        tensor([[0.0000, 0.9900]])
    """

    def __init__(self, weights: Tensor, variances: Tensor, taps: int | None = None) -> None:
        super().__init__()
        self.taps = taps or weights.shape[-1]
        if weights.ndim != 2 or weights.shape != variances.shape:
            shapes = f"{list(weights.shape)} and {list(variances.shape)}"
            raise UnfoldError(f"expected weights and variances [components, taps], got {shapes}")
        both = torch.stack([weights, variances])
        if not (both.isfinite() & (both >= 0)).all():
            raise UnfoldError("a prior's weights and variances must be finite and not negative")
        self.logits = frozen(weights.clamp_min(_NEGLIGIBLE).log())
        self.log_variances = frozen(variances.clamp_min(_NEGLIGIBLE).log())

    def mixture(self, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        """Unnormalised log weights, and variances, under `belief`; [blocks or 1, components, taps or 1] each."""
        return self.logits[None], self.log_variances.exp()[None]

    def power_profile(self) -> Tensor:
        return (self.logits.softmax(0) * self.log_variances.exp()).sum(0).expand(self.taps)

    def forward(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        return mixture_posterior(estimate, variance, *self.mixture(belief))

    def shared(
        self, estimate: Tensor, variance: Tensor, belief: Tensor | None, members: int
    ) -> tuple[Tensor, Tensor]:
        """`forward` where each run of rows, such as an array's antennas, has its taps in the same states.

        Args:
            estimate: complex [rows, taps].
            variance: of the estimate's error, [rows, 1].
            belief: from `start` or `update`, or None.
            members: the rows of a run.
        """
        log_weights, variances = self.mixture(belief)
        own = log_likelihoods(power(estimate), variance, variances).unflatten(0, (-1, members))
        others = (own.sum(1, keepdim=True) - own).flatten(0, 1)
        return mixture_posterior(estimate, variance, log_weights + others, variances.expand(others.shape))
