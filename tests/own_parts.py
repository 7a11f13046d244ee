"""A user's parts, which configs name as `own_parts.NAME`."""

import torch
from torch import nn

from unfold import BPDecoder
from unfold.detectors import LMMSEDetector


class Scaled(nn.Module):
    """LMMSE detection, times a gain whose first value is drawn."""

    def __init__(self, constellation, spread=0.1):
        super().__init__()
        self.inner = LMMSEDetector(constellation)
        self.gain = nn.Parameter(1 + spread * torch.randn(()))

    def forward(self, y, h, prior):
        return self.gain * self.inner(y, h, prior)


class Averaging(nn.Module):
    """One gain for each stream and antenna."""

    def __init__(self):
        super().__init__()
        self.error = nn.Parameter(torch.tensor(0.1))

    def forward(self, y, mean, variance):
        x = mean[:, None]
        gain = (x.conj() * y[:, :, None]).sum((3, 4), True) / x.abs().square().sum((3, 4), True)
        return gain.expand(-1, -1, -1, *y.shape[2:]), self.error


class Wrapped(nn.Module):
    def __init__(self, code, iterations, gain=1.0):
        super().__init__()
        self.inner = BPDecoder(code, iterations, schedule="layered")
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, llr):
        return self.inner(self.gain * llr)


def make_scaled(constellation):
    return Scaled(constellation)


class Network(nn.Module):
    """`Averaging`, with batch statistics, dropout, a complex weight, and a plain number as its variance."""

    def __init__(self):
        super().__init__()
        self.averaging = Averaging().requires_grad_(False)
        self.layers = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(0.5))
        self.weight = nn.Parameter(torch.tensor(0.05j))

    def forward(self, y, mean, variance):
        h = self.averaging(y, mean, variance)[0]
        correction = torch.view_as_complex(self.layers(torch.view_as_real(h).reshape(-1, 2)))
        return h + self.weight * correction.view(h.shape), 0.1
