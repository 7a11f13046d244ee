"""Packets in which each OFDM symbol is a codeword of its own, and only the first has pilots."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.coding.code import Code
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.ldpc import LDPCCode
from unfold.core.tensors import constant, pick
from unfold.frames.grid import ResourceGrid
from unfold.frames.layout import FrameLayout, bit_pattern


class PacketCode(Code):
    """Each OFDM symbol is a terminated convolutional codeword: `head` for a packet's first, `body` for the rest.

    With an `outer` code, a frame is `packets` of its codewords, interleaved over as many packets.
    """

    def __init__(
        self,
        head: ConvolutionalCode,
        body: ConvolutionalCode,
        symbols: int,
        outer: LDPCCode | None,
        packets: int,
        random: np.random.RandomState,
    ) -> None:
        super().__init__()
        self.head, self.body, self.symbols, self.outer, self.packets = head, body, symbols, outer, packets
        inner_k = head.k + (symbols - 1) * body.k
        self.k, self.n = (
            packets * (outer.k if outer else inner_k),
            packets * (head.n + (symbols - 1) * body.n),
        )
        order = random.permutation(packets * inner_k)
        self.order, self.inverse_order = constant(order), constant(order.argsort())
        starts = np.cumsum([0, *([head.n] + [body.n] * (symbols - 1)) * packets])[:-1]
        codes = ([head] + [body] * (symbols - 1)) * packets
        self.transmitted = constant(
            torch.cat([code.transmitted + int(at) for code, at in zip(codes, starts, strict=True)])
        )

    def split(self, values: Tensor, head_size: int, body_size: int) -> tuple[Tensor, Tensor]:
        """A frame's values as those of all first OFDM symbols and those of all later ones, one a row."""
        rows = values.reshape(len(values) * self.packets, -1)
        return rows[:, :head_size], rows[:, head_size:].reshape(-1, body_size)

    def merge(self, head: Tensor, body: Tensor) -> Tensor:
        return torch.cat([head, body.reshape(len(head), -1)], 1).view(len(head) // self.packets, -1)

    def encode_rows(self, bits: Tensor) -> Tensor:
        if self.outer is not None:
            bits = pick(
                self.outer.encode_rows(bits.reshape(-1, self.outer.k)).view(len(bits), -1), self.order
            )
        head, body = self.split(bits, self.head.k, self.body.k)
        return self.merge(self.head.encode_rows(head), self.body.encode_rows(body))


class PacketLayout(FrameLayout):
    """Adds what a receiver needs that takes one OFDM symbol after another, in the time domain.

    Attributes:
        head: the layout of a packet's first OFDM symbol alone.
        body: that of each later one.
        prefix: the samples before each, which the receiver gets too.
    """

    def __init__(self, frame: ResourceGrid, code: PacketCode) -> None:
        frame = frame.copy()
        pattern = bit_pattern(frame, "ofdm")
        order = frame.bit_order(code.transmitted.cpu().numpy())
        super().__init__(frame.constellation, pattern, order, code.n, frame=frame)
        self.code = code
        self.prefix = int(frame.max_delay)
        self.head = self._alone(pattern[:1], 0, code.head.n)
        self.body = self._alone(pattern[1:2], code.head.n, code.body.n) if code.symbols > 1 else self.head
        self.pilots = self.head.pilots

    def _alone(self, pattern: NDArray, start: int, n: int) -> FrameLayout:
        """Of the OFDM symbol that carries the `n` coded bits from `start` on."""
        own = self.order[(start <= self.order) & (self.order < start + n)]
        return FrameLayout(self.constellation, pattern, own - start, n)

    @property
    def samples(self) -> int:
        return self.prefix + self.length

    def waveform(self, symbols: Tensor) -> Tensor:
        """OFDM symbols [..., N] in the time domain, each behind its prefix."""
        block = torch.fft.ifft(symbols, norm="ortho")
        return torch.cat([block[..., self.length - self.prefix :], block], -1)
