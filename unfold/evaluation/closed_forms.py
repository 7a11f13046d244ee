"""Closed forms to compare with. The error rates are of uncoded QPSK: (8) and (9) of the underwater paper."""

import torch
from torch import Tensor

from unfold.core.tensors import power


def single_carrier_zero_forcing_ber(taps: Tensor, block_length: int, ebn0_db: float) -> Tensor:
    """½·erfc √(Eb/N0 / mean(1/|H|²)), for taps [..., L]."""
    amplification = (1 / power(torch.fft.fft(taps, block_length))).mean(-1)
    return torch.erfc((10 ** (ebn0_db / 10) / amplification).sqrt()) / 2


def ofdm_ber(taps: Tensor, subcarriers: int, ebn0_db: float) -> Tensor:
    """mean(½·erfc √(Eb/N0·|H|²)), for taps [..., L]."""
    return torch.erfc((10 ** (ebn0_db / 10) * power(torch.fft.fft(taps, subcarriers))).sqrt()).mean(-1) / 2


def neighbour_correlation(roll_off: float) -> float:
    """Of adjacent taps, for dense, uncorrelated rays behind a raised cosine of roll-off β < 1."""
    return roll_off / 4 * float(torch.sinc(torch.tensor(roll_off))) / (1 - roll_off**2) / (1 - roll_off / 4)
