"""The priors of `unfold.priors` as priors on the unknowns."""

import torch
from torch import Tensor

from unfold.amp.priors import Prior, mixture_moments
from unfold.amp.values import in_precision, squared
from unfold.core.errors import SettingError
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior


class FromTaps(Prior):
    """A `TapPrior`, whose belief is renewed in each layer.

    Those priors are complex. On a real problem, a plain mixture's Gaussians become real ones of the same
    variances, and any other is refused.
    """

    def __init__(self, taps: TapPrior) -> None:
        super().__init__()
        self.taps = taps

    @property
    def _is_plain(self) -> bool:
        return type(self.taps).forward is GaussianMixturePrior.forward and not self.adapts

    @property
    def adapts(self) -> bool:
        return self.taps.start(1) is not None

    def check(self, size: int, is_complex: bool) -> None:
        if (taps := len(self.taps.power_profile())) != size:
            raise SettingError("prior", f"is for {taps} values, but the operator has {size} columns")
        if not (is_complex or self._is_plain):
            name = type(self.taps).__name__
            raise SettingError(
                "prior", f"{name} is for complex values, and this problem is real; use a GaussianMixturePrior"
            )

    def start(self, power: Tensor, rate: float) -> Tensor | None:
        belief = self.taps.start(len(power))
        return None if belief is None else belief.to(power)

    def power(self, belief: Tensor | None) -> Tensor:
        return self.taps.power_profile().mean()

    def forward(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> tuple[Tensor, Tensor]:
        if estimate.is_complex():
            mean, variances = self.taps(estimate, variance, belief)
        else:
            log_weights, spreads = self.taps.mixture(None)  # type: ignore[operator]
            shrink, variances = mixture_moments(squared(estimate), variance, log_weights, spreads, False)
            mean = estimate * shrink
        return in_precision(mean, variance.dtype), variances.to(variance.dtype).expand(mean.shape)

    def update(self, estimate: Tensor, variance: Tensor, belief: Tensor | None) -> Tensor | None:
        belief = self.taps.update(estimate, variance, belief)
        return None if belief is None else belief.to(variance)

    def components(self) -> tuple[Tensor, Tensor]:
        if not self._is_plain:
            return super().components()
        log_weights, variances = self.taps.mixture(None)  # type: ignore[operator]
        return log_weights[0].to("cpu", torch.float64).softmax(0), variances[0].to("cpu", torch.float64)
