"""Convolutionally coded OFDM packets over a channel that moves."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.channels.doppler import DopplerChannel
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import BlockLength, Count, Natural, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.limits import FRAME_SYMBOLS, check_size
from unfold.core.records import Sent
from unfold.core.tensors import power
from unfold.frames.frame import DATA
from unfold.frames.framing import evenly_spaced, filled_bits, full_band_grid
from unfold.frames.packets import PacketCode, PacketLayout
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
    layout: PacketLayout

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
        codes, known, orders = [], [], []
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
            own_known, order = filled_bits(block, 1, codes[-1], True, random)
            known.append(own_known)
            orders.append(order)
        room = codes[0].k + (symbols - 1) * codes[1].k
        if code is None and outer_code:
            code = LDPCCode.regular(room, room // 2, layout_seed)
        if code is not None and not code.n == len(code.transmitted) == room:
            raise SettingError(
                "code_file", f"an outer code must have {room} bits, all sent, to fill a packet; got {code.n}"
            )
        self.channel, self.code = channel, PacketCode(codes[0], codes[1], symbols, code, packets, random)
        which = ([0] + [1] * (symbols - 1)) * packets
        starts = np.cumsum([0, *(len(orders[own]) for own in which)])
        order = np.concatenate([orders[own] + start for own, start in zip(which, starts, strict=False)])
        is_pilot = np.zeros((len(which), subcarriers), bool)
        is_pilot[::symbols, evenly_spaced(pilots, subcarriers)] = True
        frame = full_band_grid(constellation, np.concatenate(known)[which], is_pilot, order, prefix)
        self.layout = PacketLayout(frame, self.code)
        self.spectral_efficiency = self.code.k / (self.layout.rows * self.layout.samples)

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
