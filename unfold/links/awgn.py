"""A code over white Gaussian noise."""

import numpy as np
import torch
from torch import Tensor

from unfold.coding.code import Code
from unfold.core.checks import Seed, checked
from unfold.core.records import Sent
from unfold.links.framing import bit_pattern
from unfold.links.layout import DATA, FrameLayout
from unfold.links.link import Link
from unfold.modulation.qam import QAM, Order


class AWGNLink(Link):
    """One codeword a frame, as BPSK or interleaved QAM, without fading. SNR = Eb/N0 · k/symbols."""

    @checked
    def __init__(self, code: Code, *, qam: Order = 2, layout_seed: Seed = 0) -> None:
        super().__init__()
        constellation = QAM(qam)
        symbols = -(-len(code.transmitted) // constellation.bits)
        block = np.full((constellation.bits, symbols), DATA)
        self.code = code
        self.layout = FrameLayout(
            constellation, *bit_pattern(block, 1, code, qam > 4, np.random.RandomState(layout_seed)), code.n
        )
        self.spectral_efficiency = code.k / symbols

    def propagate(self, sent: Sent, generator: torch.Generator | None) -> tuple[Sent, Tensor]:
        return sent, sent.symbols
