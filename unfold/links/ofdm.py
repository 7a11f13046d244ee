"""Bit-interleaved coded OFDM over block fading."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import BlockLength, CodeLength, Count, Natural, Positive, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.records import Sent
from unfold.frames.frame import DATA
from unfold.frames.framing import evenly_spaced, filled_bits, fit_code, full_band_grid
from unfold.frames.layout import FrameLayout
from unfold.links.link import Link
from unfold.modulation.qam import QAM, Order


class OFDMLink(Link):
    """Coded OFDM over taps that are redrawn for each OFDM symbol. On subcarrier i, with z the taps' DFT,

        yᵢ = sᵢ·zᵢ + noise

    Its samples are [frames, blocks, subcarriers], after the receiver's DFT.

    Args:
        channel: draws the taps, which must not outnumber the subcarriers.
        subcarriers: the size of the DFT. All are in use.
        qam: the constellation's points.
        pilots: the subcarriers of each OFDM symbol that carry a known point.
        pilot_placement: `random` or `uniform`; the same in every OFDM symbol.
        training_bits: known bits in each OFDM symbol. They take the most significant bits of evenly spaced data
            subcarriers.
        training_values: all `ones`, or `random`.
        spectral_efficiency: in information bits per subcarrier, pilots included. The code's rate follows.
        code_length: the coded bits to aim at, where neither `blocks` nor `code` is given.
        blocks: the OFDM symbols of a frame. None is as many as bring it nearest to `code_length`, or as suit `code`.
        interleave: whether the coded bits are permuted at random over the frame.
        layout_seed: draws the pilots, the training bits, the interleaver and the code.
        code: your own, which then sets the spectral efficiency. A frame holds as many of its words as fit, and known
            bits in the rest. None makes an irregular LDPC code that fills the frame.

    Examples:
        >>> import torch
        >>> from unfold.channels import SparseChannel
        >>> link = OFDMLink(SparseChannel(16), subcarriers=128, pilots=32, blocks=2)
        >>> sent, observation = link.simulate(3, ebn0_db=10.0, generator=torch.Generator().manual_seed(0))
        >>> sent.bits.shape, sent.taps.shape, observation.samples.shape
        (torch.Size([3, 512]), torch.Size([3, 2, 16]), torch.Size([3, 2, 128]))
    """

    @checked
    def __init__(
        self,
        channel: Channel,
        *,
        subcarriers: BlockLength = 1024,
        qam: Order = 16,
        pilots: Natural = 224,
        pilot_placement: Literal["random", "uniform"] = "random",
        training_bits: Natural = 0,
        training_values: Literal["ones", "random"] = "ones",
        spectral_efficiency: Positive = 2.0,
        code_length: CodeLength = 10_000,
        blocks: Count | None = None,
        interleave: bool = True,
        layout_seed: Seed = 0,
        code: LDPCCode | None = None,
    ) -> None:
        super().__init__()
        constellation, random = QAM(qam), np.random.RandomState(layout_seed)
        bits, axes = constellation.bits, min(constellation.bits, 2)
        if channel.taps > subcarriers:
            raise SettingError("taps", f"must not exceed the {subcarriers} subcarriers, got {channel.taps}")
        if pilots >= subcarriers:
            raise SettingError("pilots", f"must be fewer than the {subcarriers} subcarriers, got {pilots}")
        data_count = subcarriers - pilots
        most = min(axes * data_count, bits * data_count - 1)
        if training_bits > most:
            raise SettingError(
                "training_bits", f"{data_count} data subcarriers hold at most {most}, got {training_bits}"
            )

        block = np.full((bits, subcarriers), DATA)
        shuffled = random.permutation(subcarriers)
        places = shuffled[:pilots] if pilot_placement == "random" else evenly_spaced(pilots, subcarriers)
        block[:, places] = random.randint(2, size=(bits, pilots), dtype=np.int64)
        data = np.setdiff1d(np.arange(subcarriers), places)
        for plane, count in (
            (0, min(training_bits, data_count)),
            (bits // 2, max(0, training_bits - data_count)),
        ):
            values = 1 if training_values == "ones" else random.randint(2, size=count, dtype=np.int64)
            block[plane, data[evenly_spaced(count, data_count)]] = values

        room = bits * data_count - training_bits
        usual = max(1, round(code_length / room))
        self.code, blocks = fit_code(code, blocks, usual, subcarriers, room, spectral_efficiency, layout_seed)
        known, order = filled_bits(block, blocks, self.code, interleave, random)
        is_pilot = np.isin(np.arange(subcarriers), places)
        frame = full_band_grid(constellation, known, is_pilot, order, channel.taps - 1)
        self.layout = FrameLayout.of(frame, self.code, "ofdm")
        self.channel = channel
        self.spectral_efficiency = self.code.k / (blocks * subcarriers)

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        taps = self.draw_taps(len(sent.bits), generator)
        return sent.replace(taps=taps), sent.symbols * torch.fft.fft(taps, self.layout.symbols)
