"""Single-carrier blocks: pilots, data and a guard."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.coding.ldpc import LDPCCode
from unfold.core.checks import Antennas, BlockLength, Count, Natural, Positive, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.records import Sent
from unfold.frames.framing import fit_code, repeated_blocks
from unfold.links.link import Link
from unfold.modulation.qam import QAM, Order


def chu_sequence(length: int) -> NDArray[np.complex128]:
    """Unit-modulus symbols whose periodic autocorrelation is zero at every shift but none."""
    index = np.arange(length)
    return np.exp(1j * np.pi * (index * (index + length % 2) % (2 * length or 1)) / max(length, 1))


class BlockLink(Link):
    """A link of single-carrier blocks, received on one antenna or more. Its SNR is that at each of them."""

    antennas = 1

    @property
    def frame_size(self) -> int:
        return self.coded_bits * self.antennas

    def by_antenna(self, values: Tensor, frames: int) -> Tensor:
        """`values` [frames·blocks, antennas, ...] of so many `frames` as [frames, antennas, blocks, ...].

        One antenna gets no axis.
        """
        values = values.unflatten(0, (frames, -1))
        return values.transpose(1, 2) if self.antennas > 1 else values[:, :, 0]

    def draw_responses(self, count: int, generator: torch.Generator | None) -> Tensor:
        """`count` responses at each of the link's antennas, from `generator`, [count, antennas, taps]."""
        if self.antennas == 1:
            return self.channel.sample(count, generator)[:, None]
        responses = self.channel.sample_array(count, self.antennas, generator)
        if responses.shape[1] != self.antennas:
            raise SettingError(
                "antennas", f"is {self.antennas}, but the channel has only {responses.shape[1]}"
            )
        return responses


class CircularLink(BlockLink):
    """A link whose guard makes each block's convolution circular."""

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        blocks, frames = sent.symbols.flatten(0, 1)[:, None], len(sent.bits)
        taps = self.draw_responses(len(blocks), generator)
        samples = torch.fft.ifft(torch.fft.fft(blocks) * torch.fft.fft(taps, blocks.shape[-1]))
        return sent.replace(taps=self.by_antenna(taps, frames)), self.by_antenna(samples, frames)


class SingleCarrierLink(CircularLink):
    """Blocks of [Chu pilots | data | guard], each through a channel of its own.

    Eb counts the energy of pilots and guard, so a silent guard costs none. Samples are in the time domain,
    [frames, blocks, block_length]; or [frames, antennas, blocks, block_length].

    Args:
        channel: draws the taps.
        block_length: in symbols, pilots and guard included.
        qam: the constellation's points.
        pilots: the symbols of the Chu sequence that starts each block.
        guard: a `unique_word` repeats the last pilots, and a `zero` guard is silent.
        guard_length: in symbols. None is the least allowed, one less than the channel's taps.
        spectral_efficiency: in information bits per symbol of the whole block. The code's rate follows.
        blocks: of a frame. None is one, or as many as suit `code`.
        layout_seed: draws the interleaver and the code.
        code: your own, which then sets the spectral efficiency. A frame holds as many of its words as fit, and known
            bits in the rest. None makes an irregular LDPC code that fills the frame.
        antennas: of the receiver. The SNR is that at each of them.

    Examples:
        >>> import torch
        >>> from unfold.channels import SparseChannel
        >>> link = SingleCarrierLink(SparseChannel(16), block_length=128, pilots=32, antennas=2)
        >>> sent, observation = link.simulate(3, ebn0_db=10.0, generator=torch.Generator().manual_seed(0))
        >>> sent.bits.shape, observation.samples.shape
        (torch.Size([3, 128]), torch.Size([3, 2, 1, 128]))
    """

    @checked
    def __init__(
        self,
        channel: Channel,
        *,
        block_length: BlockLength = 512,
        qam: Order = 16,
        pilots: Count = 64,
        guard: Literal["unique_word", "zero"] = "unique_word",
        guard_length: Natural | None = None,
        spectral_efficiency: Positive = 1.0,
        blocks: Count | None = None,
        layout_seed: Seed = 0,
        code: LDPCCode | None = None,
        antennas: Antennas = 1,
    ) -> None:
        super().__init__()
        self.antennas = antennas
        gap = channel.taps - 1 if guard_length is None else guard_length
        if gap < channel.taps - 1:
            raise SettingError(
                "guard_length", f"{channel.taps} taps need {channel.taps - 1} or more, got {gap}"
            )
        if pilots + gap >= block_length:
            raise SettingError(
                "block_length", f"{block_length} leaves no data beside {pilots} pilots and {gap} guards"
            )
        known = np.zeros(block_length, np.complex128)
        known[:pilots] = chu_sequence(pilots)
        if guard == "unique_word":
            known[block_length - gap :] = known[np.arange(-gap, 0) % pilots]
        data_places = np.arange(pilots, block_length - gap)
        room = QAM(qam).bits * len(data_places)
        self.code, blocks = fit_code(code, blocks, 1, block_length, room, spectral_efficiency, layout_seed)
        self.channel = channel
        random = np.random.RandomState(layout_seed)
        frame = repeated_blocks(
            QAM(qam), known, data_places, blocks, self.code, random, max_delay=channel.taps - 1
        )
        self.layout = frame.layout(self.code)
        self.spectral_efficiency = self.code.k / (blocks * block_length)

    @property
    def snr_per_ebn0(self) -> float:
        return self.code.k / (self.layout.rows * (self.layout.pilots + self.layout.symbols))
