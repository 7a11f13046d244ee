"""Cyclic-prefix single carrier under water."""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.channels.paths import FadingRays, FixedResponse, Paths
from unfold.channels.replay import Replay, ReplayedChannel
from unfold.channels.underwater import RaySampler, UnderwaterChannel
from unfold.coding.code import Uncoded
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import Antennas, BlockLength, Natural, Positive, Probability, Real, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.records import Sent, mapped
from unfold.core.tensors import energy, phasor
from unfold.frames.framing import fit_code, repeated_blocks
from unfold.links.single_carrier import BlockLink
from unfold.modulation.qam import QAM, Order


def carrier_rotation(offset: Tensor, length: int) -> Tensor:
    """exp(j2π·offset·q), [..., length], with q counted from the middle of the block.

    About the middle, a small error in the offset does not turn the taps.
    """
    time = torch.arange(length, device=offset.device, dtype=offset.dtype) - (length - 1) / 2
    return phasor(2 * math.pi * offset[..., None] * time)


logger = logging.getLogger(__name__)


class UnderwaterLink(BlockLink):
    """A block of data symbols and QPSK pilots at random places, behind a prefix as long as the channel.

    Motion compresses the pulses in time by β = velocity/sound_speed, and shifts the carrier by β·carrier_hz. The true
    taps are the response averaged over the block. As in the paper, Eb is a symbol's energy over its bits: pilots,
    prefix and code rate are not charged.

    Samples are in the time domain, with the prefix removed: [frames, blocks, block_length]; or
    [frames, antennas, blocks, block_length].

    Args:
        channel: the rays of an `UnderwaterChannel` fade within a block. A `ReplayedChannel` brings its own carrier,
            motion and hydrophones. The response of any other holds still.
        block_length: in symbols, without the prefix.
        pilots: how many of those are known.
        qam: the points of the data's constellation.
        coded: whether a block is a word of a regular rate-½ LDPC code, or uncoded.
        symbol_rate: in symbols a second. Give an `UnderwaterChannel` the same.
        carrier_hz: the carrier frequency, in Hz.
        velocity: in m/s, positive when closing, and within 5 % of the speed of sound.
        sound_speed: in m/s.
        roll_off: of the raised-cosine pulse, from 0 to 1. Give an `UnderwaterChannel` the same.
        layout_seed: draws the pilots and their places, the interleaver and the code.
        code: your own, whatever `coded` says. A frame then has as many blocks as suit it.
        antennas: hydrophones. They share the rays' delays and the motion, and fade independently.

    Examples:
        >>> import torch
        >>> from unfold.channels import UnderwaterChannel
        >>> link = UnderwaterLink(UnderwaterChannel(40, delays_ms=(0.0, 2.0)), block_length=256, pilots=128)
        >>> sent, observation = link.simulate(2, ebn0_db=10.0, generator=torch.Generator().manual_seed(0))
        >>> observation.samples.shape, round(link.carrier_offset * link.symbol_rate, 3)  # in Hz
        (torch.Size([2, 1, 256]), 4.0)
    """

    @checked
    def __init__(
        self,
        channel: Channel,
        *,
        block_length: BlockLength = 1008,
        pilots: Natural = 504,
        qam: Order = 4,
        coded: bool = True,
        symbol_rate: Positive = 9600.0,
        carrier_hz: Positive = 24_000.0,
        velocity: Real = 0.25,
        sound_speed: Positive = 1500.0,
        roll_off: Probability = 0.25,
        layout_seed: Seed = 0,
        code: LDPCCode | None = None,
        antennas: Antennas = 1,
    ) -> None:
        super().__init__()
        self.antennas = antennas
        if block_length - pilots < 12:
            raise SettingError("pilots", f"must leave 12 or more of the {block_length} symbols, got {pilots}")
        if channel.taps > block_length:
            raise SettingError(
                "taps", f"must not exceed the block's {block_length} symbols, got {channel.taps}"
            )
        if abs(velocity) > 0.05 * sound_speed:
            raise SettingError("velocity", f"must be within 5 % of the speed of sound, got {velocity:g}")
        if (own := getattr(channel, "symbol_rate", symbol_rate)) != symbol_rate:
            logger.warning(
                "the link sends %g symbols a second, but its channel's taps are made for %g", symbol_rate, own
            )
        if isinstance(channel, UnderwaterChannel) and channel.roll_off != roll_off:
            logger.warning(
                "the link's pulses have a roll_off of %g, so its channel's %g has no effect",
                roll_off,
                channel.roll_off,
            )
        random, blocks = np.random.RandomState(layout_seed), 1
        data_places = np.sort(random.permutation(block_length)[pilots:])
        known = np.exp(1j * np.pi * (random.randint(4, size=block_length, dtype=np.int64) + 0.5) / 2)
        room = QAM(qam).bits * len(data_places)
        if code is None:
            self.code = LDPCCode.regular(room, room // 2, layout_seed) if coded else Uncoded(room)
        else:
            self.code, blocks = fit_code(code, None, 1, block_length, room, 0.0, layout_seed)
        self.channel, self.symbol_rate, self.carrier_hz, self.roll_off = (
            channel,
            symbol_rate,
            carrier_hz,
            roll_off,
        )
        frame = repeated_blocks(
            QAM(qam), known, data_places, blocks, self.code, random, max_delay=channel.taps - 1
        )
        self.layout = frame.layout(self.code)
        self.spectral_efficiency = self.code.k / (blocks * (block_length + channel.taps))
        if isinstance(channel, ReplayedChannel):
            self.antennas, self.carrier_hz = len(channel.knots), channel.carrier_hz
            self.paths: Paths = (replay := Replay(channel, block_length))
            self.carrier_offset = replay.largest_offset()
            return
        compression = velocity / sound_speed
        self.carrier_offset = compression * carrier_hz / symbol_rate
        delays = torch.tensor(
            channel.delays if isinstance(channel, UnderwaterChannel) else [0.0], dtype=torch.float64
        )
        sampler = RaySampler(delays, compression, channel.taps, block_length, roll_off)
        self.paths = (FadingRays if isinstance(channel, UnderwaterChannel) else FixedResponse)(
            sampler, channel.taps
        )

    @property
    def snr_per_ebn0(self) -> float:
        return self.layout.constellation.bits

    @property
    def shapes(self) -> int:
        """How many cosines over a block describe most of a tap's change."""
        if isinstance(self.channel, ReplayedChannel):
            count = 4 + 2 * self.channel.knot_rate * self.layout.length
        else:
            spread = self.channel.spread if isinstance(self.channel, UnderwaterChannel) else 0.0
            slip = abs(self.carrier_offset) * self.symbol_rate / self.carrier_hz
            count = 1 + (80 * spread + 8 * slip) * self.layout.length
        return min(math.ceil(count), 24, self.layout.length // 4)

    def with_prefix(self, blocks: Tensor) -> Tensor:
        """`blocks` [..., block_length], each behind its cyclic prefix, [..., taps + block_length]."""
        return torch.cat([blocks[..., -self.channel.taps :], blocks], -1)

    def advice_by_cause(self) -> dict[str, str]:
        rough = isinstance(self.channel, UnderwaterChannel) and self.channel.fading == "ar1"
        replayed = isinstance(self.channel, ReplayedChannel)
        keys = ["receiver=ep_moving"] + ["link.fading=jakes"] * rough + ["more link.taps"] * replayed
        keys += ["a lower link.velocity"] * (self.carrier_offset != 0 and not replayed)
        return {"drifting_blocks": ", ".join([*keys, "a lower link.qam, or a shorter link.block_length"])}

    def _draw_paths(self, frames: int, generator: torch.Generator | None) -> tuple[Any, Tensor]:
        """The paths with a row for each block and antenna, and each frame's carrier offset."""
        count, offset = frames * self.layout.rows, self.anchor.new_full((frames,), self.carrier_offset)
        if isinstance(self.paths, Replay):
            excerpts = self.paths.draw(frames, self.layout.rows, generator)
            return excerpts.map(Tensor.flatten), excerpts.offset[:, 0, 0]
        if isinstance(self.channel, UnderwaterChannel):
            return self.channel.sample_gains(count * self.antennas, self.layout.length, generator), offset
        return self.draw_responses(count, generator).flatten(0, 1), offset

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        frames, length = len(sent.bits), self.layout.length
        blocks = sent.symbols.flatten(0, 1).repeat_interleave(self.antennas, 0)
        paths, offset = self._draw_paths(frames, generator)
        samples, taps = self.paths(blocks, paths), self.paths.mean_taps(paths)
        drift = energy(samples - torch.fft.ifft(torch.fft.fft(blocks) * torch.fft.fft(taps, length))) / length
        samples, taps = (
            self.by_antenna(each.unflatten(0, (-1, self.antennas)), frames) for each in (samples, taps)
        )
        sent = sent.replace(
            taps=taps,
            drift=drift.view(frames, -1, self.antennas).mean(2),
            paths=mapped(paths, lambda rows: rows.unflatten(0, (frames, -1))),
            carrier_offset=offset,
        )
        return sent, samples * carrier_rotation(offset.view(-1, *[1] * (samples.ndim - 2)), length)
