"""Learning a channel's delay and Doppler profile, and the noise, from the frame itself."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.draws import stream
from unfold.core.errors import SettingError, first_line
from unfold.core.knobs import Damping, Gain
from unfold.core.records import Record
from unfold.core.tensors import power
from unfold.equalizers.grid.basis import Basis
from unfold.equalizers.grid.solver import Evidence, Fit, Posterior
from unfold.kernels.dispatch import load_kernel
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

    @property
    def variances(self) -> Tensor:
        return self.shapes[..., None] * self.delays[:, :, None]


class ProfileDenoiser(ResidualDenoiser):
    """A shift-invariant network that corrects the logarithm of each delay's variance. It starts as no correction.

    It sees only ratios, so one set of weights serves every grid, scale and number of antennas.
    """

    def __init__(self, channels: int = 12) -> None:
        super().__init__(channels, (1, 3, 9), 1, 0.0, stream("profile denoiser"))

    def forward(self, features: Tensor) -> Tensor:
        """[rows, 6, delays] to [rows, delays]."""
        if self.has_kernel(features):
            return 4 * (load_kernel("networks", "first_output")(features, self.convolutions()) / 4).tanh()
        return 4 * (self.residual_network(features)[:, 0] / 4).tanh()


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
        return 4 * (output.reshape(rows, delays) / 4).tanh()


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
        alive = (old.trust > 0).to(count.dtype)
        antennas, shape = alive.sum(1).clamp_min(1).view(-1, 1, 1), old.variances.shape
        powers = (power(fit.values) * old.trust[..., None, None]).sum(1).view(shape) / antennas[..., None]
        freedom = posterior.freedom.view(shape)
        strength = evidence.diagonal.diagonal(0, 1, 2).real.view(shape[:3])
        gain = (old.shapes * strength).sum(2, keepdim=True).clamp_min(1e-6) * basis.crowding[:, None]
        unit = old.noise.view(-1, 1, 1) / gain  # the variance of a delay that is as strong as its noise

        local = basis.smooth(freedom.sum(2)) + 1e-9
        delays = basis.smooth((powers / old.shapes[..., None]).sum(2)) / local + self.floor() * unit
        if denoiser is not None:
            sharp = (powers / old.shapes[..., None]).sum(2) / (freedom.sum(2) + 1e-9) + 0.1 * unit
            ratios = [delays / unit, old.delays / unit, sharp / unit, delays / delays.mean(2, keepdim=True)]
            ratios += [local * antennas + 1e-3, basis.crowding[:, None].expand(delays.shape)]
            delays = (
                delays * denoiser(0.3 * torch.stack(ratios, 2).flatten(0, 1).log()).view(delays.shape).exp()
            )
        delays = torch.lerp(old.delays.log(), delays.log(), self.delay_damping()).exp().clamp(1e-15, 1e2)

        orders = torch.arange(shape[2], device=count.device)
        tilt, prior_count = self.tilt() ** orders, self.shape_count() / antennas
        if (
            shape[2] > 2
        ):  # the share of the slope tells how fast the channel moves, and so what the curves will hold
            speed = (old.shapes[..., 1:2] / old.shapes[..., :1] * (basis.shares[0] / basis.shares[1])).clamp(
                1e-3, 1
            )
            tilt = tilt * speed ** (orders - 1).clamp_min(0)
        shapes = ((powers / delays[:, :, None]).sum(3) + prior_count * basis.shares * tilt) / (
            freedom.sum(3) + prior_count
        )
        shapes = torch.lerp(old.shapes.log(), shapes.log(), self.shape_damping()).exp().clamp_min(1e-9)
        total = shapes.sum(2, keepdim=True)

        left = torch.maximum(count - posterior.freedom.sum((1, 2)), 0.1 * count).clamp_min(1e-3)
        noise, trust = antenna_noise(evidence.misfit(fit) / left[:, None], left, alive)
        noise = torch.lerp(old.noise.log(), noise.log(), self.noise_damping()).exp().clamp(LEAST_NOISE, 4)
        return Profile(delays * total, shapes / total, noise, trust)
