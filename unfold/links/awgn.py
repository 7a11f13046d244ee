"""A code over white Gaussian noise."""

import numpy as np
import torch
from torch import Tensor

from unfold.coding.code import Code
from unfold.core.checks import Seed, checked
from unfold.core.records import Sent
from unfold.frames.framing import repeated_blocks
from unfold.frames.layout import FrameLayout
from unfold.links.link import Link
from unfold.modulation.qam import QAM, Order


class AWGNLink(Link):
    """One codeword a frame, without fading. Its samples are [frames, 1, symbols].

        SNR = Eb/N0 · k/symbols

    Args:
        code: any code. Its punctured bits are not sent.
        qam: the constellation's points; 2 is BPSK. With 16 or more, the bits are interleaved.
        layout_seed: draws the interleaver, and the known bits that make up a whole number of symbols.

    Examples:
        >>> import torch, unfold
        >>> link = AWGNLink(unfold.LDPCCode.irregular(200, 100), qam=4)
        >>> sent, observation = link.simulate(2, ebn0_db=10.0, generator=torch.Generator().manual_seed(0))
        >>> observation.samples.shape, observation.noise_variance
        (torch.Size([2, 1, 100]), tensor([0.1000, 0.1000]))
    """

    @checked
    def __init__(self, code: Code, *, qam: Order = 2, layout_seed: Seed = 0) -> None:
        super().__init__()
        constellation = QAM(qam)
        symbols = -(-len(code.transmitted) // constellation.bits)
        random = np.random.RandomState(layout_seed)
        frame = repeated_blocks(
            constellation, np.zeros(symbols), np.arange(symbols), 1, code, random, qam > 4, max_delay=0
        )
        self.code = code
        self.layout = FrameLayout.of(frame, code, "ofdm")
        self.spectral_efficiency = code.k / symbols

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        return sent, sent.symbols
