"""Any denoiser in the prior's place."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.amp.priors import Prior, Variance
from unfold.amp.values import in_precision, inner
from unfold.core.checks import checked
from unfold.core.draws import stream
from unfold.core.errors import SettingError

_PROBE = 0.1  # of the noise's standard deviation


class LearnedPrior(Prior):
    """A network, or any function of tensors, that denoises r = x + Gaussian noise of variance μ.

    Message passing also needs the posterior variance, which is μ times the denoiser's mean slope. Where the
    denoiser gives only x̂, a second call finds that slope, along a fixed random direction b:

        variance = μ·Re bᴴ(f(r + hb) − f(r))/(hN),    h = 0.1·√μ

    Args:
        denoiser: called with r [batch, N] and μ [batch, 1], in the precision of its parameters if it has any.
            It gives x̂ [batch, N], or x̂ and its variance, [batch, N] or [batch, 1]. r is complex on a complex
            problem. A module's parameters become the solver's.
        power: the mean of |x|² over the unknowns, from which the first layer starts.

    Examples:
        >>> prior = LearnedPrior(lambda r, variance: r / (1 + variance), power=1.0)
        >>> mean, variance = prior(torch.tensor([[4.0, 2.0]]), torch.tensor([[1.0]]))
        >>> mean.tolist(), round(variance[0, 0].item(), 3)
        ([[2.0, 1.0]], 0.5)
    """

    @checked
    def __init__(self, denoiser: Callable[..., Any], power: Variance) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.mean_power = power

    def power(self, belief: Tensor | None) -> Tensor:
        """The given power, as a scalar.

        Args:
            belief: not used.
        """
        return torch.tensor(self.mean_power, dtype=torch.float64)

    def _denoise(self, estimate: Tensor, variance: Tensor) -> tuple[Tensor, Tensor | None]:
        own = next(self.parameters(), variance).dtype
        result = self.denoiser(in_precision(estimate, own), in_precision(variance, own))
        mean, spread = result if isinstance(result, tuple | list) and len(result) == 2 else (result, None)
        shape = estimate.shape
        is_complex = estimate.is_complex()
        if not isinstance(mean, Tensor) or (mean.shape, mean.is_complex()) != (shape, is_complex):
            found = f"{mean.dtype} {list(mean.shape)}" if isinstance(mean, Tensor) else type(mean).__name__
            kind = "complex" if is_complex else "real"
            raise SettingError("denoiser", f"must give a {kind} tensor {list(shape)}, got {found}")
        if spread is None:
            return in_precision(mean, variance.dtype), None
        if (
            not isinstance(spread, Tensor)
            or spread.is_complex()
            or spread.shape not in (shape, variance.shape)
        ):
            raise SettingError(
                "denoiser", f"its variance must be real, {list(shape)} or {list(variance.shape)}"
            )
        return in_precision(mean, variance.dtype), spread.to(variance.dtype)

    def forward(
        self, estimate: Tensor, variance: Tensor, belief: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The denoiser's x̂ and its variance, [batch, N] each.

        Args:
            estimate: r, real or complex, [batch, N].
            variance: μ, [batch, 1].
            belief: not used.
        """
        mean, spread = self._denoise(estimate, variance)
        size = estimate.shape[-1]
        if spread is None:
            turns = estimate.new_tensor([1, -1, 1j, -1j] if estimate.is_complex() else [1, -1])
            probe = turns[torch.randint(len(turns), (size,), generator=stream("denoiser probe"))]
            step = _PROBE * variance.sqrt()
            change = self._denoise(estimate + step * probe, variance)[0] - mean
            spread = variance * (inner(probe, change) / (step * size)).clamp_min(1e-6)
        return mean, spread.clamp_min(0).expand(mean.shape)
