"""Any resource grid, simulated in the frequency domain."""

import logging

import numpy as np
import torch
from torch import Tensor

from unfold.channels.grid_channel import Geometry, GridChannel
from unfold.channels.radio import Radio
from unfold.coding.code import Code
from unfold.core import limits
from unfold.core.errors import SettingError
from unfold.core.records import Observation, Sent
from unfold.core.tensors import power
from unfold.frames.grid import ResourceGrid
from unfold.frames.layout import FrameLayout
from unfold.links.link import Decibels, Link

logger = logging.getLogger(__name__)


def grid_geometry(
    grid: ResourceGrid,
    spacing_hz: float,
    antennas: int,
    inputs: int | None = None,
    prefix: float | None = None,
) -> Geometry:
    """For symbols that follow each other, each behind a `prefix` of so many samples, by default `max_delay`."""
    if antennas > limits.ANTENNAS:
        raise SettingError("antennas", f"must be at most {limits.ANTENNAS}, got {antennas}")
    period = (1 + (grid.max_delay if prefix is None else prefix) / grid.fft_size) / spacing_hz
    return Geometry(
        grid.bins * spacing_hz, np.arange(grid.symbols) * period, inputs or grid.streams, antennas
    )


class GridLink(Link):
    """y = Σ h·x + noise on each element of a grid, at each antenna. The channel holds still within an OFDM symbol.

    SNR is the mean energy of one stream's data symbol over the noise variance at one antenna. Eb counts the
    energy of the data and the pilots, and not that of the prefix. Each codeword is counted apart.

    Shapes: samples [frames, antennas, symbols, subcarriers]; `Sent.taps` is the channel, [frames, antennas,
    streams, symbols, subcarriers], with zeros in the rows and columns that a stream does not use.
    """

    channel: GridChannel  # type: ignore[assignment]

    def __init__(
        self, layout: FrameLayout, code: Code, channel: GridChannel, radio: Radio, spacing_hz: float
    ) -> None:
        super().__init__()
        self.layout, self.code, self.channel, self.radio = layout, code, channel, radio
        grid, self.antennas = layout.frame, channel.geometry.antennas
        self.words = len(code.word_sizes)
        self.spectral_efficiency = code.k / grid.used.any(0).sum()
        self.charged = grid.energies.sum() / layout.constellation.energy
        latest = channel.longest_delay * spacing_hz * grid.fft_size + radio.timing_error
        if latest > grid.max_delay * 1.05:
            logger.warning(
                "paths come up to %.1f samples late, beyond the prefix of %g: receivers do not look there, and the "
                "interference between symbols is not simulated", latest, grid.max_delay,
            )  # fmt: skip

    @property
    def snr_per_ebn0(self) -> float:
        return float(self.code.k / self.charged)

    @property
    def frame_size(self) -> int:
        return max(self.coded_bits, self.antennas * self.layout.frame.pilots.size)

    @property
    def blocks(self) -> int:
        return 1

    def advice_by_cause(self) -> dict[str, str]:
        return {"drifting_blocks": "a smaller link.carrier_offset or link.phase_noise"}

    def draw_channel(self, frames: int, generator: torch.Generator | None) -> Tensor:
        """Between the streams and the antennas, before the oscillator."""
        return self.radio.delayed(self.channel.sample(frames, generator), generator) * self.layout.reach

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        channel, drift = self.draw_channel(len(sent.bits), generator), None
        samples = channel[:, :, 0] * sent.symbols[:, None, 0]
        for stream in range(1, self.layout.streams):
            samples = torch.addcmul(samples, channel[:, :, stream], sent.symbols[:, None, stream])
        if self.radio.turns:
            oscillator = self.radio.oscillator(len(samples), samples.shape[2], generator)
            common, still = oscillator.mean(-1, keepdim=True)[:, None], samples
            channel, samples = channel * common[:, None], self.radio.turned(samples, oscillator)
            drift = power(samples - still * common).mean((1, 2, 3))[:, None]
        return sent.replace(taps=channel, drift=drift), samples

    def noise_for(self, snr_db: Tensor) -> Tensor:
        return super().noise_for(snr_db) * self.layout.constellation.energy

    def simulate(
        self,
        frames: int,
        ebn0_db: Decibels | None = None,
        *,
        snr_db: Decibels | None = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Sent, Observation]:
        """With unequal gains, the noise variance is [frames, antennas]."""
        sent, seen = super().simulate(frames, ebn0_db, snr_db=snr_db, generator=generator)
        if not self.radio.gain_spread_db or sent.taps is None:
            return sent, seen
        gains = self.radio.gains(frames, self.antennas, generator)
        seen = Observation(
            seen.samples * gains[..., None, None], seen.noise_variance[:, None] * gains.square()
        )
        drift = None if sent.drift is None else sent.drift * gains.square().mean(1, keepdim=True)
        gains = gains[..., None, None, None]
        return sent.replace(
            drift=drift, taps=sent.taps * gains, paths=None if sent.paths is None else sent.paths * gains
        ), seen
