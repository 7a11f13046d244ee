"""Closed forms to compare with."""

import torch


def neighbour_correlation(roll_off: float) -> float:
    """Of adjacent taps, for dense, uncorrelated rays behind a raised cosine of roll-off β < 1."""
    return roll_off / 4 * float(torch.sinc(torch.tensor(roll_off))) / (1 - roll_off**2) / (1 - roll_off / 4)
