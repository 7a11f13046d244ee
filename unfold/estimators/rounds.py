"""Sparse Bayesian learning of a channel's coefficients: rounds of solving for them and learning their variances."""

from dataclasses import dataclass

from torch import Tensor, nn

from unfold.core.records import Record
from unfold.estimators.basis import Basis
from unfold.estimators.profile import Profile, ProfileUpdate
from unfold.estimators.solver import Evidence, fresh_start, local_posterior, solve
from unfold.kernels.dispatch import fused


@dataclass(frozen=True)
class Coefficients(Record):
    """The channel is rotation·(the basis times `values`), where a stream sends."""

    values: Tensor  # [frames, antennas, streams·time basis, delays]
    profile: Profile
    rotation: Tensor  # [frames, streams, symbols, subcarriers or 1]
    error: Tensor  # the variance of a gain's error, over the noise variance, [frames, streams, symbols, 1]
    dof: Tensor  # each one's degrees of freedom in the fit at one antenna, [frames, streams·time basis, delays]


@fused(planes=1)
def gain_errors(covariance: Tensor, time_basis: Tensor) -> Tensor:
    """The variance in each OFDM symbol, from each stream's `covariance` between the vectors of the `time_basis`."""
    return ((time_basis @ covariance) * time_basis).sum(-1, keepdim=True).clamp_min(0)


class Rounds(nn.Module):
    """`rounds` times: solve for the coefficients, and learn the profile and the noise. Then solve once more.

    A solve takes up to `steps` of conjugate gradients. Those numbered in `restarts` begin afresh.
    """

    def __init__(
        self, rounds: int, steps: int = 6, tolerance: float = 0.03, restarts: tuple[int, ...] = ()
    ) -> None:
        super().__init__()
        self.steps = steps
        self.tolerance = tolerance
        self.restarts = restarts
        self.updates = nn.ModuleList(ProfileUpdate() for _ in range(rounds))

    def forward(
        self,
        evidence: Evidence,
        old: Coefficients,
        basis: Basis,
        denoiser: nn.Module | None,
        still: bool = False,
    ) -> Coefficients:
        """With `still`, only the coefficients of a channel that does not move are used."""
        fit = evidence.fit_of(old.values)
        profile = old.profile
        for index, update in enumerate([*self.updates, None]):
            variances = profile.time[..., None] * profile.delays[:, :, None]
            if still:
                variances = variances * basis.still
            if index in self.restarts:
                fit = fresh_start(evidence, fit, variances, profile.noise, basis.oversampling)
            posterior = local_posterior(evidence, variances, profile.noise, basis.oversampling)
            fit = solve(evidence, posterior, fit, profile.noise, self.tolerance, self.steps)
            if update is not None:
                profile = update(profile, fit, evidence, posterior, basis, denoiser)
        streams, vectors = profile.time.shape[1:]
        covariance = posterior.covariance.sum(-1).real.view(-1, streams, vectors, streams, vectors)
        error = gain_errors(covariance.diagonal(0, 1, 3).permute(0, 3, 1, 2), basis.time)
        return Coefficients(fit.values, profile, old.rotation, error, posterior.dof)
