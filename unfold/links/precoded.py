"""Randomly precoded blocks, which SparseLift needs."""

import numpy as np

from unfold.channels.channel import Channel
from unfold.coding.ldpc import LDPCCode
from unfold.core import limits
from unfold.core.checks import BlockLength, Count, Positive, Seed, checked
from unfold.core.errors import SettingError
from unfold.frames.framing import fit_code, repeated_blocks
from unfold.links.single_carrier import CircularLink
from unfold.modulation.qam import QAM, Order


class PrecodedLink(CircularLink):
    """One pilot and `precoded_symbols` data symbols, spread over a block by random signs, then a silent guard."""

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
        room = constellation.bits * precoded_symbols
        self.code, blocks = fit_code(code, blocks, 1, block_length, room, spectral_efficiency, layout_seed)
        length = precoded_symbols + 1
        frame = repeated_blocks(
            constellation,
            np.ones(length),
            np.arange(1, length),
            blocks,
            self.code,
            random,
            max_delay=channel.taps - 1,
            precoder=precoder / length**0.5,
        )
        self.layout = frame.layout(self.code)
        self.channel = channel
        self.spectral_efficiency = self.code.k / (blocks * block_length)

    @property
    def snr_per_ebn0(self) -> float:
        return self.code.k / (self.layout.rows * self.active)
