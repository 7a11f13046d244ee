"""Learning a channel's delay and Doppler profile, and the noise, from the frame itself."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.draws import stream
from unfold.core.errors import SettingError, first_line
from unfold.core.learnables import Damping, Gain, Learnable
from unfold.core.records import Record
from unfold.core.tensors import power
from unfold.estimators.basis import Basis, smooth
from unfold.estimators.solver import Evidence, Fit, Posterior
from unfold.kernels.dispatch import fused, load_kernel
from unfold.priors.network import ResidualDenoiser
from unfold.priors.prior import Denoiser

LEAST_NOISE = 3e-6  # beside the samples' power


@dataclass(frozen=True)
class Profile(Record):
    """A coefficient's variance is delays·shapes, for every antenna alike."""

    delays: Tensor  # [frames, streams, delays]
    shapes: Tensor  # shares of the power, [frames, streams, shapes]
    noise: Tensor  # the mean over the antennas, [frames]
    trust: Tensor  # that mean over each antenna's own; zero for a dead one, [frames, antennas]


@fused()
def _limited(correction: Tensor) -> Tensor:
    return 4 * (correction / 4).tanh()


class ProfileDenoiser(ResidualDenoiser):
    """A shift-invariant network that corrects the logarithm of each delay's variance. It starts as no correction.

    It sees only ratios, so one set of weights serves every grid, scale and number of antennas.
    """

    def __init__(self, channels: int = 12) -> None:
        super().__init__(channels, (1, 3, 9), 1, 0.0, stream("profile denoiser"))

    def forward(self, features: Tensor) -> Tensor:
        """[rows, 6, delays] to [rows, delays]."""
        if self.has_kernel(features):
            return _limited(load_kernel("networks", "first_output")(features, self.convolutions()))
        return _limited(self.residual_network(features)[:, 0])


class OwnDenoiser(Denoiser):
    """A user's network in the place of `ProfileDenoiser`, within the same limit."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor) -> Tensor:
        rows, _, delays = features.shape
        try:
            output = self.network(features)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise SettingError(
                "denoiser", f"fails on {features.dtype} [{rows}, 6, {delays}]: {first_line(error)}"
            ) from error
        if output.shape not in ((rows, delays), (rows, 1, delays)):
            raise SettingError(
                "denoiser", f"must map [{rows}, 6, {delays}] to [{rows}, {delays}], got {list(output.shape)}"
            )
        return _limited(output.reshape(rows, delays))


def live_antennas(trust: Tensor) -> Tensor:
    """How many there are, and at least one, [frames]."""
    return (trust > 0).to(trust.dtype).sum(1).clamp_min(1)


def degrees_left(count: Tensor, freedom: Tensor) -> Tensor:
    """Those of `count` [frames] samples that a fit with a posterior's `freedom` leaves to the noise."""
    return torch.maximum(count - freedom.sum((1, 2)), 0.1 * count)


@fused()
def noise_shares(trust: Tensor, noise: Tensor, gain: Learnable) -> Tensor:
    """The `shares` of `matched_filters`."""
    return gain() * trust / (live_antennas(trust) * noise)[:, None]


def antenna_noise(residual: Tensor, freedom: Tensor, alive: Tensor) -> tuple[Tensor, Tensor]:
    """The mean noise variance and each antenna's trust, from estimates [frames, antennas] of `freedom` degrees.

    The estimates shrink towards their common value, unless they differ by more than chance.
    """
    count = alive.sum(1, keepdim=True).clamp_min(1)
    logs, chance = residual.clamp_min(LEAST_NOISE).log(), 1 / freedom.clamp_min(1)[:, None]
    gaps = (logs - (logs * alive).sum(1, keepdim=True) / count) * alive
    spread = (gaps.square().sum(1, keepdim=True) / (count - 1).clamp_min(1) - 2 * chance).clamp_min(0)
    ratios = (gaps * spread / (spread + chance)).exp()
    noise = ((residual * alive).sum(1) / count[:, 0]).clamp_min(LEAST_NOISE)
    return noise, alive * ((ratios * alive).sum(1, keepdim=True) / count / ratios).clamp_max(1e4)


@fused()
def _next_noise(
    misfit: Tensor, freedom: Tensor, count: Tensor, noise: Tensor, trust: Tensor, damping: Learnable
) -> tuple[Tensor, Tensor]:
    """The noise, [frames, 1], and the trust."""
    left = degrees_left(count, freedom).clamp_min(1e-3)
    new, trust = antenna_noise(misfit / left[:, None], left, (trust > 0).to(count.dtype))
    return torch.lerp(noise.log(), new.log(), damping()).exp().clamp(LEAST_NOISE, 4)[:, None], trust


@fused()
def _next_delays(
    values: Tensor,
    freedom: Tensor,
    strength: Tensor,
    before: Tensor,
    shapes: Tensor,
    noise: Tensor,
    trust: Tensor,
    crowding: Tensor,
    kernels: Tensor,
    floor: Learnable,
    with_features: bool,
) -> tuple[Tensor, ...]:
    """The coefficients' powers, the delays' variances, and what a denoiser sees, [frames, streams, 6, delays]."""
    antennas = live_antennas(trust)[:, None, None]
    powers = (power(values) * trust[..., None, None, None]).sum(1) / antennas[..., None]
    gain = (shapes * strength).sum(2, keepdim=True).clamp_min(1e-6) * crowding[:, None]
    unit = noise[:, None, None] / gain  # the variance of a delay that is as strong as its noise
    pooled, own = (powers / shapes[..., None]).sum(2), freedom.sum(2)
    local = smooth(own, kernels) + 1e-9
    delays = smooth(pooled, kernels) / local + floor() * unit
    if not with_features:
        return powers, delays
    sharp = pooled / (own + 1e-9) + 0.1 * unit
    ratios = [delays / unit, before / unit, sharp / unit, delays / delays.mean(2, keepdim=True)]
    ratios += [local * antennas + 1e-3, crowding[:, None].expand(delays.shape)]
    return powers, delays, 0.3 * torch.stack(ratios, 2).log()


@fused()
def _next_profile(
    delays: Tensor,
    correction: Tensor | None,
    powers: Tensor,
    freedom: Tensor,
    before: Tensor,
    old: Tensor,
    trust: Tensor,
    shares: Tensor,
    orders: Tensor,
    *learnables: Learnable,
) -> tuple[Tensor, Tensor]:
    """The damped delays and shapes. These, the `old` ones, and a basis's `shares` and `orders` end in a size of one."""
    delay_damping, shape_damping, slope, shape_count = (each() for each in learnables)
    delays = delays if correction is None else delays * correction.exp()
    delays = torch.lerp(before.log(), delays.log(), delay_damping).exp().clamp(1e-15, 1e2)
    tilt, prior_count = slope**orders, shape_count / live_antennas(trust)[:, None, None, None]
    # The share of the slope tells how fast the channel moves, and so what the curves will hold.
    if old.shape[2] > 2:
        speed = (old[:, :, 1, None] / old[:, :, 0, None] * (shares[0] / shares[1])).clamp(1e-3, 1)
        tilt = tilt * speed ** (orders - 1).clamp_min(0)
    shapes = ((powers / delays[:, :, None]).sum(3, keepdim=True) + prior_count * shares * tilt) / (
        freedom.sum(3, keepdim=True) + prior_count
    )
    shapes = torch.lerp(old.log(), shapes.log(), shape_damping).exp().clamp_min(1e-9)
    total = shapes.sum(2)
    return delays * total, shapes / total[..., None]


class ProfileUpdate(nn.Module):
    """One step of sparse Bayesian learning, by MacKay's rule: a variance becomes the estimate's power over its
    degrees of freedom, pooled over the antennas. The noise is the residual's power over the degrees left."""

    def __init__(self) -> None:
        super().__init__()
        self.delay_damping, self.shape_damping, self.noise_damping = Damping(), Damping(), Damping()
        self.tilt = Gain("variance")  # on each further shape's expected share
        self.floor, self.shape_count = Gain("variance", 0.1), Gain("variance", 1.0)

    def forward(
        self,
        old: Profile,
        fit: Fit,
        evidence: Evidence,
        posterior: Posterior,
        count: Tensor,
        basis: Basis,
        denoiser: ProfileDenoiser | None,
    ) -> Profile:
        """`count` [frames] is the number of samples in the evidence, for each antenna."""
        pair = old.shapes.shape[1:]
        values, freedom = fit.values.unflatten(2, pair), posterior.freedom.unflatten(1, pair)
        strength = evidence.diagonal.diagonal(0, 1, 2).real.unflatten(1, pair)
        given = old.delays, old.shapes, old.noise, old.trust, basis.crowding, basis.kernels
        powers, delays, *features = _next_delays(
            values, freedom, strength, *given, self.floor, denoiser is not None
        )
        correction = None if denoiser is None else denoiser(features[0].flatten(0, 1)).view(delays.shape)
        before = old.delays, old.shapes[..., None], old.trust, basis.shares[:, None], basis.orders[:, None]
        learnables = self.delay_damping, self.shape_damping, self.tilt, self.shape_count
        delays, shapes = _next_profile(delays, correction, powers, freedom, *before, *learnables)
        noise, trust = _next_noise(
            evidence.misfit(fit), posterior.freedom, count, old.noise, old.trust, self.noise_damping
        )
        return Profile(delays, shapes[..., 0], noise[:, 0], trust)
