"""Random uses of y = h·x + CN(0, I), and the detectors' definitions by brute force."""

import itertools

import torch
from helpers import all_words, marginal_llrs

from unfold.modulation.constellation import Constellation


def qam(bits):
    levels = {2: [1, -1], 4: [3, 1, -3, -1], 6: [7, 5, 1, 3, -7, -5, -1, -3]}[bits]
    points = torch.tensor([complex(*pair) for pair in itertools.product(levels, repeat=2)])
    return Constellation((points / points.abs().square().mean().sqrt()).numpy()).double()


def irregular(bits):
    """Points with no symmetry, a mean, and an energy far from one."""
    points = torch.randn(1 << bits, dtype=torch.complex128, generator=torch.Generator().manual_seed(bits))
    return Constellation((2 * points + 0.5).numpy()).double()


def draw(constellation, antennas, streams, snr_db, elements=40, prior_mean=0.0):
    """The bits, and a detector's arguments for two frames. The priors are consistent Gaussian LLRs."""
    label = torch.randint(1 << constellation.bits, (2, elements, streams))
    bits = all_words(constellation.bits)[label]
    x = constellation.points.expand(streams, -1)[torch.arange(streams), label]
    h = torch.randn(2, elements, antennas, streams, dtype=x.dtype) * 10 ** (snr_db / 20)
    y = (h @ x[..., None])[..., 0] + torch.randn(2, elements, antennas, dtype=x.dtype)
    prior = prior_mean * (1 - 2 * bits) + (2 * prior_mean) ** 0.5 * torch.randn(
        bits.shape, dtype=y.real.dtype
    )
    return bits, (y, h, prior)


def brute_force(constellation, y, h, prior, max_log=False):
    streams, bits = prior.shape[2:]
    words = all_words(streams * bits)
    label = words.view(-1, streams, bits) @ (1 << torch.arange(bits).flip(0))
    x = constellation.points.expand(streams, -1)[torch.arange(streams), label]
    metric = -(y[..., None] - h @ x.T).abs().square().sum(2) - prior.flatten(2) @ words.T.to(prior.dtype)
    sharpness = 1e12 if max_log else 1
    return marginal_llrs(words, metric * sharpness).view(prior.shape) / sharpness - prior


def information(bits, llr):
    """The bits a coded bit that these LLRs carry. It is negative if they are sure and wrong."""
    return 1 - torch.nn.functional.softplus((2 * bits - 1) * llr).mean().item() / 0.693147
