"""Convolutionally coded OFDM packets over a channel that moves."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.channels.doppler import DopplerChannel
from unfold.coding.code import Code
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import BlockLength, Count, Natural, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.limits import FRAME_SYMBOLS, check_size
from unfold.core.records import Sent
from unfold.core.tensors import constant, pick, power
from unfold.frames.framing import bit_pattern, evenly_spaced
from unfold.frames.layout import DATA, FrameLayout
from unfold.links.link import Link
from unfold.modulation.qam import QAM, Order


def filling_code(room: int, **options: Any) -> ConvolutionalCode:
    """The longest terminated code that sends at most `room` bits."""
    probe = ConvolutionalCode(1, **options)
    pattern = np.resize(
        options.get("puncturing", (1,)), (room * len(options.get("puncturing", (1,))), probe.n // probe.steps)
    )
    k = int((pattern.sum(1).cumsum() <= room).sum()) - probe.memory
    if k < 1:
        raise SettingError(
            "pilots", f"leave only {room} bits in an OFDM symbol, too few for the code; use fewer"
        )
    return ConvolutionalCode(k, **options)


def _even_pilots(constellation: QAM, count: int, random: np.random.RandomState) -> NDArray:
    """The bits of random points nearest to unit energy. With as many pilots as taps, a weak one is costly."""
    labels = np.arange(constellation.order) >> np.arange(constellation.bits)[:, None] & 1
    gap = (power(constellation.map(torch.from_numpy(labels))) - 1).abs().numpy()
    return labels[:, random.choice(np.flatnonzero(gap < gap.min() + 1e-4), count)]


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


class PacketLayout(nn.Module):
    """The layouts of a packet's first OFDM symbol and of its later ones. A block is one with its prefix."""

    def __init__(self, head: FrameLayout, body: FrameLayout, code: PacketCode, prefix: int) -> None:
        super().__init__()
        self.head, self.body, self.code, self.prefix = head, body, code, prefix
        self.constellation, self.n, self.pilots = head.constellation, code.n, head.pilots
        self.blocks, self.symbols, self.samples = (
            code.packets * code.symbols,
            head.symbols,
            head.symbols + prefix,
        )

    def modulate(self, codeword: Tensor) -> Tensor:
        head, body = self.code.split(codeword, self.head.n, self.body.n)
        return self.code.merge(self.head.modulate(head)[:, 0], self.body.modulate(body)).view(
            -1, self.blocks, self.symbols
        )

    def waveform(self, symbols: Tensor) -> Tensor:
        """OFDM symbols [..., N] in the time domain, each behind its prefix."""
        block = torch.fft.ifft(symbols, norm="ortho")
        return torch.cat([block[..., self.symbols - self.prefix :], block], -1)


def convolution_matrix(previous: Tensor, current: Tensor, taps: int) -> Tensor:
    """A with A·h = the samples during `current`, [..., samples, taps], when `previous` was sent before it."""
    return (
        torch.cat([previous[..., previous.shape[-1] - taps + 1 :], current], -1).unfold(-1, taps, 1).flip(-1)
    )


class PacketLink(Link):
    """Packets of convolutionally coded OFDM symbols with pilots in the first only, simulated in the time domain.

    The channel holds still during an OFDM symbol and its prefix, and silence precedes a packet. Each OFDM symbol is
    a terminated codeword. The default code is the 4-state recursive systematic one, [1, (1 + D²)/(1 + D + D²)].
    Samples are [frames, packets·OFDM symbols, prefix + subcarriers], and with the prefixes counted

        SNR = Eb/N0 · information bits/samples

    Args:
        channel: draws the taps, and sets the OFDM symbols of a packet.
        subcarriers: the size of the DFT. All are in use.
        prefix: the cyclic prefix, in samples. None is the least allowed, one less than the channel's taps.
        qam: the constellation's points.
        pilots: evenly spaced subcarriers of a packet's first OFDM symbol.
        generators: the polynomials of the `ConvolutionalCode`.
        feedback: its feedback polynomial. None is a code that is not recursive.
        puncturing: its pattern of bits that are sent.
        outer_code: whether to add a regular rate-½ LDPC code, with a codeword a packet.
        outer_codewords: with an outer code, the packets of a frame, over which its codewords are interleaved.
            Without one, a frame is one packet.
        layout_seed: draws the pilots, the interleavers and the outer code.
        code: your own outer code, whatever `outer_code` says. It must fill a packet exactly, with no puncturing.

    Examples:
        >>> import torch
        >>> from unfold.channels import DopplerChannel
        >>> link = PacketLink(DopplerChannel(16, ofdm_symbols=5))
        >>> sent, observation = link.simulate(2, ebn0_db=10.0, generator=torch.Generator().manual_seed(0))
        >>> observation.samples.shape
        torch.Size([2, 5, 79])
    """

    channel: DopplerChannel
    code: PacketCode
    layout: PacketLayout  # type: ignore[assignment]

    @checked
    def __init__(
        self,
        channel: DopplerChannel,
        *,
        subcarriers: BlockLength = 64,
        prefix: Natural | None = None,
        qam: Order = 4,
        pilots: Natural = 16,
        generators: Any = (0o7, 0o5),
        feedback: Any = 0o7,
        puncturing: Any = (1,),
        outer_code: bool = False,
        outer_codewords: Count = 10,
        layout_seed: Seed = 0,
        code: LDPCCode | None = None,
    ) -> None:
        super().__init__()
        constellation, random, symbols = QAM(qam), np.random.RandomState(layout_seed), len(channel.root)
        prefix = channel.taps - 1 if prefix is None else prefix
        if not channel.taps - 1 <= prefix < subcarriers:
            raise SettingError(
                "prefix", f"must be from {channel.taps - 1} (taps − 1) to {subcarriers - 1}, got {prefix}"
            )
        if pilots >= subcarriers:
            raise SettingError("pilots", f"must be fewer than the {subcarriers} subcarriers, got {pilots}")
        packets = outer_codewords if outer_code or code else 1
        check_size(packets * symbols * subcarriers, FRAME_SYMBOLS, "symbols in a frame")
        codes, layouts = [], []
        for count in (pilots, 0):
            block = np.full((constellation.bits, subcarriers), DATA)
            block[:, evenly_spaced(count, subcarriers)] = _even_pilots(constellation, count, random)
            codes.append(
                filling_code(
                    int((block == DATA).sum()),
                    generators=generators,
                    feedback=feedback,
                    puncturing=puncturing,
                )
            )
            layouts.append(
                FrameLayout(constellation, *bit_pattern(block, 1, codes[-1], True, random), codes[-1].n)
            )
        room = codes[0].k + (symbols - 1) * codes[1].k
        if code is None and outer_code:
            code = LDPCCode.regular(room, room // 2, layout_seed)
        if code is not None and not code.n == len(code.transmitted) == room:
            raise SettingError(
                "code_file", f"an outer code must have {room} bits, all sent, to fill a packet; got {code.n}"
            )
        self.channel, self.code = channel, PacketCode(codes[0], codes[1], symbols, code, packets, random)
        self.layout = PacketLayout(layouts[0], layouts[1], self.code, prefix)
        self.spectral_efficiency = self.code.k / (self.layout.blocks * self.layout.samples)

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        current = self.layout.waveform(sent.symbols).view(-1, self.code.symbols, self.layout.samples)
        previous = nn.functional.pad(current, (0, 0, 1, -1))
        taps, frames, reach = (
            self.channel.sample_tracks(len(current), generator),
            len(sent.bits),
            self.channel.taps - 1,
        )
        padded = torch.cat([previous[..., self.layout.samples - reach :], current], -1)
        size = 1 << (padded.shape[-1] - 1).bit_length()
        samples = torch.fft.ifft(torch.fft.fft(padded, size) * torch.fft.fft(taps, size))[
            ..., reach : padded.shape[-1]
        ]
        return sent.replace(taps=taps.view(frames, -1, self.channel.taps)), samples.reshape(
            frames, -1, self.layout.samples
        )
