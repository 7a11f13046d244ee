"""Any format of single-carrier blocks, over a fading channel."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfold.channels.block_taps import PulsedProfile
from unfold.channels.channel import Channel
from unfold.channels.from_file import channel_from_file
from unfold.channels.grid_channel import Geometry, TDLChannel
from unfold.channels.measured import MeasuredChannel
from unfold.channels.tdl_profiles import PROFILES
from unfold.core.checks import Positive, Probability, checked, within
from unfold.core.errors import SettingError
from unfold.core.records import Sent
from unfold.frames.blocks import BlockFormat
from unfold.frames.frame import Codes
from unfold.links.single_carrier import BlockLink


class MultipathLink(BlockLink):
    """Each block, circularly convolved with the taps of each antenna. The channel holds still within a block.

    SNR is a data symbol's mean energy over the noise variance at one antenna. Eb counts the energy of the data and
    the pilots, and not that of a prefix. Each codeword is counted apart.

    Shapes: samples [frames, antennas, blocks, length]; `Sent.taps` [frames, antennas, blocks, taps], from the delay
    −`frame.lead`.
    """

    def __init__(self, frame: BlockFormat, code: Codes, channel: Channel, antennas: int) -> None:
        super().__init__()
        if frame.precoder is not None:
            raise SettingError("precoder", "is simulated only by link=sc_uwb, with link.precoded_symbols")
        self.code = frame.whole_code(code)
        self.layout = frame.layout(self.code)
        self.channel = channel
        self.antennas = antennas
        self.words = len(self.code.word_sizes)
        self.spectral_efficiency = self.code.k / frame.pilots.size

    @property
    def snr_per_ebn0(self) -> float:
        return float(self.code.k * self.layout.constellation.energy / self.frame.energies.sum())

    def noise_for(self, snr_db: Tensor) -> Tensor:
        return super().noise_for(snr_db) * self.layout.constellation.energy

    def _draw(self, frames: int, generator: torch.Generator | None) -> Tensor:
        if isinstance(self.channel, PulsedProfile):
            return self.channel.sample_frames(frames, generator)
        if self.channel.antennas == 1:  # each antenna draws a response of its own
            responses = self.channel.sample(frames * self.antennas, generator)
        else:
            responses = self.draw_responses(frames, generator)
        return responses.view(frames, self.antennas, 1, -1).repeat(1, 1, self.layout.rows, 1)

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        taps = self._draw(len(sent.bits), generator)
        spectrum = torch.fft.fft(sent.symbols)[:, None] * torch.fft.fft(taps, self.layout.length)
        return sent.replace(taps=taps), torch.fft.ifft(spectrum).roll(-self.frame.lead, -1)


@checked
def profile_taps(
    frame: BlockFormat,
    antennas: int,
    *,
    rate_hz: Positive | None = None,
    roll_off: Probability = 0.25,
    **fading: Any,
) -> PulsedProfile:
    """Without a `rate_hz`, the profile is stretched so that its last path comes at `frame.max_delay`."""
    for key in ("doppler_hz", "delay_spread_ns"):
        if rate_hz is None and fading.get(key):
            raise SettingError(key, "needs rate_hz, the symbols a second")
    times = np.arange(frame.blocks) * frame.length / (rate_hz or 1)
    profile = TDLChannel(Geometry(np.zeros(1), times, 1, antennas), **fading)
    delays = np.array(PROFILES[fading.get("profile", "TDL-C300")].columns()[0])
    latest = frame.max_delay if rate_hz is None else profile.longest_delay * rate_hz
    if latest > math.ceil(frame.max_delay) + frame.lead:
        raise SettingError(
            "rate_hz",
            f"puts the last path {latest:.1f} symbols late, but the format's max_delay is {frame.max_delay:g}",
        )
    return PulsedProfile(profile, frame.lead + delays * latest / delays.max(), frame.taps, roll_off)


@checked
def measured_taps(
    frame: BlockFormat,
    antennas: int,
    path: Path,
    form: dict[str, Any],
    *,
    rate_hz: Positive | None = None,
    roll_off: Probability = 0.25,
) -> MeasuredChannel:
    """The user's responses, whose first tap has the delay zero."""
    with within("channel_format"):
        channel: Any = channel_from_file(
            path,
            frame.taps - frame.lead,
            antennas=antennas,
            or_single=True,
            rate=rate_hz,
            roll_off=roll_off,
            **form,
        )
    responses = nn.functional.pad(channel.responses, (frame.lead, 0))
    return MeasuredChannel(responses.view(-1, channel.antennas, frame.taps), frame.taps, "mean")
