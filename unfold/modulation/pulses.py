"""Pulse shapes, with time in symbols."""

import math

import torch
from torch import Tensor


def raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """sinc(t)·cos(πβt)/(1 − (2βt)²), written as a sum of sincs so that it has no 0/0."""
    return (
        math.pi
        / 4
        * torch.sinc(time)
        * (torch.sinc(roll_off * time + 0.5) + torch.sinc(roll_off * time - 0.5))
    )
