"""The clustered-delay-line channel of 3GPP TR 38.901, section 7.7.1."""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.channels.cdl_profiles import CLUSTERS, RAY_OFFSETS
from unfold.channels.grid_channel import Geometry, GridChannel, largest_shifts
from unfold.core.checks import NonNegative, Positive, checked
from unfold.core.tensors import constant, phasor


class CDLChannel(GridChannel):
    """The uplink between two horizontal lines of isotropic, vertically polarised antennas, half a wavelength apart.

    Each frame draws the rays' phases, their coupling, and the user's horizontal heading. `doppler_hz` is the
    user's speed over the wavelength; with `random_doppler` each frame draws its own, uniformly up to that.
    """

    @checked
    def __init__(
        self,
        geometry: Geometry,
        profile: str = "CDL-C",
        *,
        delay_spread_ns: Positive = 100.0,
        doppler_hz: NonNegative = 0.0,
        random_doppler: bool = False,
    ) -> None:
        super().__init__(geometry)
        table, self.doppler_hz, self.random_doppler = CLUSTERS[profile], doppler_hz, random_doppler
        delays, decibels, *centres = np.array(table.rows()).T
        offsets, powers = np.concatenate([RAY_OFFSETS, np.negative(RAY_OFFSETS)]), 10 ** (decibels / 10)
        angles = np.array(centres)[..., None] + np.array(table.spreads)[:, None, None] * offsets
        amplitudes = np.sqrt(powers / powers.sum() / len(offsets))[:, None].repeat(len(offsets), 1)
        if table.specular:
            angles[:, 0], amplitudes[0] = np.array(centres)[:, :1], 0
            amplitudes[0, 0] = np.sqrt(powers[0] / powers.sum())
        self.angles, self.amplitudes = constant(np.radians(angles)), constant(amplitudes)
        self.line, self.times = self.delay_line(delays * delay_spread_ns * 1e-9), constant(geometry.times)

    def paths(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        draws, where = self.draws(generator), self.geometry
        coupling = draws.uniform(count, *self.angles.shape).argsort(-1)
        station_azimuth, azimuth, station_zenith, zenith = (
            self.angles.expand(coupling.shape).gather(-1, coupling).unbind(1)
        )

        def steering(size: int, azimuth: Tensor, zenith: Tensor) -> Tensor:
            return phasor(
                math.pi
                * (zenith.sin() * azimuth.sin())[..., None]
                * torch.arange(size, device=azimuth.device)
            )

        heading = 2 * math.pi * draws.uniform(count, 1, 1)
        shifts = largest_shifts(self.doppler_hz, self.random_doppler, count, draws)[:, None, None]
        turns = (shifts * zenith.sin() * (azimuth - heading).cos())[..., None] * self.times
        rays = phasor(2 * math.pi * (turns + draws.uniform(*zenith.shape, 1))) * self.amplitudes[..., None]
        pairs = (
            steering(where.antennas, station_azimuth, station_zenith)[..., None]
            * steering(where.inputs, azimuth, zenith)[..., None, :]
        )
        clusters = (pairs.flatten(-2).mT @ rays).permute(0, 2, 3, 1)
        return clusters.unflatten(1, (where.antennas, where.inputs))
