"""The IEEE 802.15.4a ultra-wideband channel, a Saleh-Valenzuela model."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.core.checks import Count, Natural, Positive, Probability, Taps, checked
from unfold.core.draws import Draws
from unfold.core.errors import SettingError
from unfold.core.tensors import energy, in_pieces, on_host, phasor
from unfold.kernels.dispatch import twin
from unfold.modulation.pulses import raised_cosine

EnvironmentName = Literal["CM1", "CM2", "CM3", "CM5", "CM6"]
_SPAN = 16  # taps that one ray reaches


@dataclass(frozen=True)
class Environment:
    """Times are in ns and rates in 1/ns."""

    clusters: float
    cluster_rate: float
    ray_rates: tuple[float, float]
    first_rate_share: float
    cluster_decay: float
    ray_decay: float
    shadowing_db: float
    log_m_mean: float
    log_m_deviation: float

    def rays_needed(self) -> int:
        """Enough rays to reach ten decay times, with three standard deviations to spare."""
        shares = (self.first_rate_share, 1 - self.first_rate_share)
        gap = sum(share / rate for share, rate in zip(shares, self.ray_rates, strict=True))
        square = sum(2 * share / rate**2 for share, rate in zip(shares, self.ray_rates, strict=True))
        count = 10 * self.ray_decay / gap
        return math.ceil(1 + count + 3 * math.sqrt(count * (square / gap**2 - 1)))


ENVIRONMENTS = {
    "CM1": Environment(3.0, 0.047, (1.54, 0.15), 0.095, 22.61, 12.53, 2.75, 0.67, 0.28),
    "CM2": Environment(3.5, 0.12, (1.77, 0.15), 0.045, 26.27, 17.5, 2.93, 0.69, 0.32),
    "CM3": Environment(5.4, 0.016, (0.19, 2.97), 0.0184, 14.6, 6.4, 3.0, 0.42, 0.31),
    "CM5": Environment(13.6, 0.0448, (0.13, 2.41), 0.0078, 31.7, 3.7, 3.0, 0.77, 0.78),
    "CM6": Environment(10.5, 0.0243, (0.15, 1.13), 0.062, 104.7, 9.3, 3.0, 0.56, 0.25),
}


@twin("rays")
def sample_rays(delay: Tensor, gain: Tensor, length: int, roll_off: float) -> Tensor:
    """Taps [rows, length] of rays [rows, rays] behind a raised-cosine filter; delays are in taps."""

    def piece(delay: Tensor, gain: Tensor) -> tuple[Tensor]:
        places = delay.floor()[..., None] + torch.arange(1 - _SPAN // 2, 1 + _SPAN // 2, device=delay.device)
        pulses = raised_cosine(places - delay[..., None], roll_off)
        index = (places.clamp(-1, length).long() + 1).flatten(1)
        parts = [
            delay.new_zeros(len(delay), length + 2).scatter_add(
                1, index, (pulses * part[..., None]).flatten(1)
            )
            for part in (gain.real, gain.imag)
        ]
        return (torch.complex(*parts)[:, 1:-1],)

    return in_pieces(piece, delay.shape[1] * _SPAN, delay, gain)[0]


class UWBChannel(Channel):
    """The IEEE 802.15.4a channel: clusters of Nakagami rays, filtered by a raised cosine and sampled.

    Each response is scaled to unit energy.

    Args:
        taps: the length of a response, in samples. What arrives later is cut off.
        environment: the model's set of parameters.
        bandwidth_mhz: the sample rate, in MHz.
        precursor: the first cluster arrives so many taps in, plus an exponential delay with a mean of one tap.
        roll_off: of the raised cosine, from 0 to 1.
        rays: of each cluster. None takes those within ten decay times.

    Examples:
        >>> import torch
        >>> taps = UWBChannel(64, bandwidth_mhz=64.0, precursor=4).sample(2, torch.Generator().manual_seed(0))
        >>> taps.shape, taps.norm(dim=1).round(decimals=3)
        (torch.Size([2, 64]), tensor([1., 1.]))
    """

    @checked
    def __init__(
        self,
        taps: Taps = 256,
        *,
        environment: EnvironmentName = "CM6",
        bandwidth_mhz: Positive = 256.0,
        precursor: Natural = 20,
        roll_off: Probability = 0.5,
        rays: Count | None = None,
    ) -> None:
        super().__init__(taps)
        if precursor >= taps:
            raise SettingError("precursor", f"must be less than the {taps} taps, got {precursor}")
        self.environment, self.bandwidth_mhz, self.precursor = environment, bandwidth_mhz, precursor
        self.roll_off, self.rays = roll_off, rays

    def describe(self) -> dict[str, Any]:
        names = ("taps", "environment", "bandwidth_mhz", "precursor", "roll_off", "rays")
        return {"model": "802.15.4a"} | {name: getattr(self, name) for name in names}

    def draw_clusters(self, count: int, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """The clusters of `count` responses, from `draws`.

        Returns:
            The index of each one's response, its delay in ns, and its first ray's mean power, [clusters] each.
        """
        model = ENVIRONMENTS[self.environment]
        most = math.ceil(model.clusters + 6 * math.sqrt(model.clusters))
        present = torch.arange(most, device=draws.device) < draws.poisson(model.clusters, count, 1).clamp_min(
            1
        )
        gaps = draws.exponential(count, most) / model.cluster_rate
        delay = gaps.cumsum(1) - gaps[:, :1]
        shadowing = draws.normal(count, most) * (model.shadowing_db * math.log(10) / 10)
        strength = (shadowing - delay / model.cluster_decay).exp() * present
        owner = torch.arange(count, device=draws.device)[:, None].expand(-1, most)
        kept = present.flatten() if on_host(present) else slice(None)  # a GPU needs fixed shapes instead
        return owner.flatten()[kept], delay.flatten()[kept], strength.flatten()[kept]

    def draw_rays(self, strength: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """The rays of clusters whose first rays have the mean power `strength` [clusters], from `draws`.

        Returns:
            Delays in ns after their cluster's, and complex gains, [clusters, rays] each.
        """
        model = ENVIRONMENTS[self.environment]
        shape = len(strength), self.rays or model.rays_needed()
        first = draws.uniform(*shape) < model.first_rate_share
        gaps = draws.exponential(*shape) / torch.where(first, *model.ray_rates)
        delay = gaps.cumsum(1) - gaps[:, :1]
        mean = strength[:, None] * (-delay / model.ray_decay).exp()
        if self.rays is None:
            mean = mean * (delay < 10 * model.ray_decay)
        m = (model.log_m_mean + model.log_m_deviation * draws.normal(*shape)).exp()
        return delay, phasor(2 * math.pi * draws.uniform(*shape)) * (mean * draws.gamma(m) / m).sqrt()

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.sample_array(count, 1, generator)[:, 0]

    def sample_array(self, count: int, antennas: int, generator: torch.Generator | None = None) -> Tensor:
        """`count` responses at each of so many `antennas`, from `generator`, complex [count, antennas, taps].

        The antennas see the same rays, each with phases of its own, as when they are many wavelengths apart.
        """
        if count > 1024:
            counts = [min(1024, count - done) for done in range(0, count, 1024)]
            return torch.cat([self.sample_array(each, antennas, generator) for each in counts])
        draws, responses = self.draws(generator), []
        owner, cluster_delay, strength = self.draw_clusters(count, draws)
        ray_delay, gain = self.draw_rays(strength, draws)
        timing = self.precursor + draws.exponential(count).clamp_max(self.taps - self.precursor - 0.5)
        delay = timing[owner, None] + (cluster_delay[:, None] + ray_delay) * (self.bandwidth_mhz / 1000)
        for antenna in range(antennas):
            own = gain * phasor(2 * math.pi * draws.uniform(*gain.shape)) if antenna else gain
            clusters = torch.view_as_real(sample_rays(delay, own, self.taps, self.roll_off))
            responses.append(clusters.new_zeros(count, self.taps, 2).index_add(0, owner, clusters))
        taps = torch.view_as_complex(torch.stack(responses, 1))
        return taps * energy(taps).clamp_min(1e-30).rsqrt()
