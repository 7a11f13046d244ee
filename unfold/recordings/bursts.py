"""A link's frame on the air: a preamble, then each block behind a prefix, at two samples a symbol."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.links.link import Link
from unfold.links.ofdm import OFDMLink
from unfold.modulation.pulses import root_raised_cosine

OVERSAMPLING = 2
PERIODS = 3


@dataclass(frozen=True)
class Burst:
    """How a link is sent. `carrier_hz` is None for complex baseband.

    `lead` is the tap at which the receiver puts the first arrival.
    """

    link: Link
    symbol_rate: float
    roll_off: float
    carrier_hz: float | None = None
    lead: int = 8

    @property
    def prefix(self) -> int:
        return self.link.channel.taps

    @property
    def period(self) -> int:
        """The preamble is three periods of random QPSK, each at least as long as the channel."""
        return max(256, 1 << (self.prefix - 1).bit_length())

    @property
    def length(self) -> int:
        """In symbols."""
        return PERIODS * self.period + self.link.layout.blocks * (self.prefix + self.link.layout.samples)

    def preamble(self) -> Tensor:
        quarters = np.random.RandomState(2).randint(4, size=self.period, dtype=np.int64)
        return torch.from_numpy(np.exp(0.5j * math.pi * (quarters + 0.5)).astype(np.complex64)).repeat(
            PERIODS
        )

    def pulse(self) -> Tensor:
        return root_raised_cosine(self.roll_off, OVERSAMPLING, 16)

    def impulses(self, bits: Tensor) -> Tensor:
        """The input of the pulse filter for one frame's bits, followed by silence as long as the prefix."""
        blocks = self.link.transmit(bits[None]).symbols[0]
        if isinstance(self.link, OFDMLink):
            blocks = torch.fft.ifft(blocks, norm="ortho")
        symbols = torch.cat([self.preamble(), torch.cat([blocks[:, -self.prefix :], blocks], 1).flatten()])
        return torch.nn.functional.pad(symbols[:, None], (0, OVERSAMPLING - 1, 0, self.prefix)).flatten()

    def blocks(self, symbols: Tensor) -> Tensor:
        """The link's samples [blocks, block length] within a received burst."""
        blocks = symbols[PERIODS * self.period : self.length].view(self.link.layout.blocks, -1)[
            :, self.prefix :
        ]
        return torch.fft.fft(blocks, norm="ortho") if isinstance(self.link, OFDMLink) else blocks
