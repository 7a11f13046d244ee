"""Randomly precoded blocks, which SparseLift needs."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.coding.ldpc import LDPCCode
from unfold.core import limits
from unfold.core.checks import BlockLength, Count, Positive, Seed, checked
from unfold.core.errors import SettingError
from unfold.core.tensors import constant
from unfold.frames.framing import bit_pattern, fit_code
from unfold.frames.layout import DATA, FrameLayout
from unfold.links.single_carrier import CircularLink
from unfold.modulation.qam import QAM, Order


class PrecodedLayout(FrameLayout):
    """A block is precoder·[1, data]; the precoder is real, [block length, 1 + symbols]."""

    def __init__(
        self, constellation: QAM, pattern: NDArray, order: NDArray, n: int, precoder: NDArray
    ) -> None:
        super().__init__(constellation, pattern, order, n)
        self.precoder = constant(precoder)

    @property
    def samples(self) -> int:
        return len(self.precoder)

    def modulate(self, codeword: Tensor) -> Tensor:
        symbols = torch.nn.functional.pad(super().modulate(codeword), (1, 0), value=1.0)
        return symbols @ self.precoder.T.to(symbols.dtype)


class PrecodedLink(CircularLink):
    """One pilot and `precoded_symbols` data symbols, spread over a block by random signs, then a silent guard."""

    layout: PrecodedLayout

    @checked
    def __init__(
        self,
        channel: Channel,
        *,
        precoded_symbols: Count = 32,
        block_length: BlockLength = 512,
        qam: Order = 16,
        spectral_efficiency: Positive = 0.125,
        blocks: Count | None = None,
        layout_seed: Seed = 0,
        code: LDPCCode | None = None,
    ) -> None:
        super().__init__()
        constellation, random = QAM(qam), np.random.RandomState(layout_seed)
        self.active = block_length - channel.taps + 1
        if precoded_symbols >= self.active:
            raise SettingError(
                "precoded_symbols", f"must be fewer than the {self.active} samples before the guard"
            )
        limits.check_size(block_length * (precoded_symbols + 1), 1 << 24, "entries in the precoder")
        precoder = np.zeros((block_length, precoded_symbols + 1))
        precoder[: self.active] = 1 - 2 * random.randint(
            2, size=precoder[: self.active].shape, dtype=np.int64
        )
        block = np.full((constellation.bits, precoded_symbols), DATA)
        self.code, blocks = fit_code(
            code, blocks, 1, block_length, block.size, spectral_efficiency, layout_seed
        )
        pattern, order = bit_pattern(block, blocks, self.code, True, random)
        self.layout = PrecodedLayout(
            constellation, pattern, order, self.code.n, precoder / (precoded_symbols + 1) ** 0.5
        )
        self.channel, self.spectral_efficiency = channel, self.code.k / (blocks * block_length)

    @property
    def snr_per_ebn0(self) -> float:
        return self.code.k / (self.layout.blocks * self.active)
