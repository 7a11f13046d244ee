"""Teaching a universal denoiser on its own, before it learns inside a receiver."""

import torch
from torch import Tensor

from unfold.channels.synthetic import SyntheticChannel
from unfold.core.draws import stream
from unfold.core.tensors import power
from unfold.priors.universal import UniversalDenoiser

# Taps, groups, and the members of each; the steps take turns.
_SHAPES = ((256, 24, 1), (64, 96, 1), (64, 24, 4), (256, 24, 1), (24, 64, 2), (128, 48, 1), (32, 16, 12))


def _loss(
    denoiser: UniversalDenoiser,
    channel: SyntheticChannel,
    groups: int,
    members: int,
    generator: torch.Generator,
) -> Tensor:
    """The log of each response's squared error, and the likelihood of the errors under the variances."""
    draws, taps = channel.draws(generator), channel.sample_array(groups, members, generator)
    shape = groups, members, 1
    weak = draws.uniform(*shape) < (0.3 if members > 1 else 0.05)
    taps = taps * 10 ** torch.where(weak, -2.5 * draws.uniform(*shape), 0.15 - 0.4 * draws.uniform(*shape))
    levels = draws.uniform(groups, 1, 1)
    variance = 10 ** (1.3 - 3.3 * levels - 2.5 * levels**6 + 0.3 * draws.uniform(*shape)) / channel.taps
    mean, variances = denoiser(taps + variance.sqrt() * draws.complex_normal(*taps.shape), variance)
    errors, variances = power(mean - taps) / variance, variances / variance + 1e-3
    return (errors.mean(-1) + 0.03).log().mean() + 0.2 * (
        errors.detach() / variances + variances.log()
    ).mean()


def teach_denoiser(denoiser: UniversalDenoiser, steps: int, seed: int) -> None:
    device = denoiser.first.weight.device
    channels = {taps: SyntheticChannel(taps).to(device) for taps, _, _ in _SHAPES}
    generator, was_learning = stream("denoising", seed, device=device), denoiser.first.weight.requires_grad
    optimizer = torch.optim.Adam(denoiser.requires_grad_(True).parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.012, steps + 20, pct_start=0.1)
    with torch.enable_grad():
        for step in range(steps):
            taps, groups, members = _SHAPES[step % len(_SHAPES)]
            optimizer.zero_grad()
            _loss(denoiser, channels[taps], groups, members, generator).backward()
            torch.nn.utils.clip_grad_norm_(denoiser.parameters(), 0.5)
            optimizer.step()
            schedule.step()
    optimizer.zero_grad()
    denoiser.requires_grad_(was_learning)
