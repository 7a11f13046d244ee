"""How a block travels under water, given the truth about its paths. The link and its genie share these."""

from typing import Any

import torch
from torch import Tensor, nn

from unfold.channels.underwater import RaySampler


class Paths(nn.Module):
    """Turns blocks [rows, length] into samples without the prefix, before the carrier offset and the noise."""

    def __init__(self, taps: int) -> None:
        super().__init__()
        self.taps = taps

    def forward(self, blocks: Tensor, paths: Any) -> Tensor:
        raise NotImplementedError

    def mean_taps(self, paths: Any) -> Tensor:
        """The response averaged over the block, [rows, taps]."""
        raise NotImplementedError

    def taps_at(self, paths: Any, samples: Tensor) -> Tensor:
        """The response at these places in the block, [rows, places, taps]."""
        raise NotImplementedError

    @staticmethod
    def middles(count: int, length: int, like: Tensor) -> Tensor:
        """Those of so many equal parts of a block."""
        return (torch.arange(count, device=like.device, dtype=like.dtype) + 0.5) * (length / count) - 0.5


class _Sampled(Paths):
    def __init__(self, sampler: RaySampler, taps: int) -> None:
        super().__init__(taps)
        self.sampler = sampler

    def sampled(self, blocks: Tensor) -> Tensor:
        """Along each of the sampler's rays, [rows, rays, length]."""
        return self.sampler(torch.cat([blocks[..., -self.taps :], blocks], -1))


class FadingRays(_Sampled):
    """`paths` are the rays' gains at each sample, [rows, rays, length]."""

    def forward(self, blocks: Tensor, paths: Tensor) -> Tensor:
        return (paths * self.sampled(blocks)).sum(1)

    def mean_taps(self, paths: Tensor) -> Tensor:
        return (paths.mean(-1, keepdim=True) * self.sampler.mean_taps(self.taps)).sum(1)

    def taps_at(self, paths: Tensor, samples: Tensor) -> Tensor:
        """A rough gain is averaged around each place."""
        gains = torch.complex(
            *(nn.functional.adaptive_avg_pool1d(each, len(samples)) for each in (paths.real, paths.imag))
        )
        pulses = self.sampler.pulses_at(samples, -1, self.taps + 2)[..., 1:-1]
        return torch.einsum("brt,rtl->btl", gains, pulses.to(gains.dtype))


class FixedResponse(_Sampled):
    """`paths` is a response that holds still, [rows, taps]. The motion acts on its output."""

    def forward(self, blocks: Tensor, paths: Tensor) -> Tensor:
        return self.sampled(torch.fft.ifft(torch.fft.fft(blocks) * torch.fft.fft(paths, blocks.shape[-1])))[
            :, 0
        ]

    def mean_taps(self, paths: Tensor) -> Tensor:
        weights, length = self.sampler.weights, self.sampler.weights.shape[1]
        smear = weights.new_zeros(length).index_add(0, self.sampler.lags[0] % length, weights.flatten())
        return torch.fft.ifft(torch.fft.fft(paths, length) * torch.fft.fft(smear / length))[:, : self.taps]

    def taps_at(self, paths: Tensor, samples: Tensor) -> Tensor:
        length = self.sampler.weights.shape[1]
        smear = self.sampler.pulses_at(samples, -(length // 2), length)[0].roll(-(length // 2), -1)
        return torch.fft.ifft(torch.fft.fft(paths, length)[:, None] * torch.fft.fft(smear))[..., : self.taps]
