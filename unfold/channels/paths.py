"""How a block travels under water, given the truth about its paths. The link and its genie share these."""

import torch
from torch import Tensor, nn

from unfold.channels.underwater import RaySampler


class Paths(nn.Module):
    """Turns blocks [rows, length] into samples without the prefix, before the carrier offset and the noise."""

    def __init__(self, sampler: RaySampler, taps: int) -> None:
        super().__init__()
        self.sampler, self.taps = sampler, taps

    def sampled(self, blocks: Tensor) -> Tensor:
        """Along each of the sampler's rays, [rows, rays, length]."""
        return self.sampler(torch.cat([blocks[..., -self.taps :], blocks], -1))

    def forward(self, blocks: Tensor, paths: Tensor) -> Tensor:
        raise NotImplementedError

    def mean_taps(self, paths: Tensor) -> Tensor:
        """The response averaged over the block, [rows, taps]."""
        raise NotImplementedError


class FadingRays(Paths):
    """`paths` are the rays' gains at each sample, [rows, rays, length]."""

    def forward(self, blocks: Tensor, paths: Tensor) -> Tensor:
        return (paths * self.sampled(blocks)).sum(1)

    def mean_taps(self, paths: Tensor) -> Tensor:
        return (paths.mean(-1, keepdim=True) * self.sampler.mean_taps(self.taps)).sum(1)


class FixedResponse(Paths):
    """`paths` is a response that holds still, [rows, taps]. The motion acts on its output."""

    def forward(self, blocks: Tensor, paths: Tensor) -> Tensor:
        return self.sampled(torch.fft.ifft(torch.fft.fft(blocks) * torch.fft.fft(paths, blocks.shape[-1])))[
            :, 0
        ]

    def mean_taps(self, paths: Tensor) -> Tensor:
        weights, length = self.sampler.weights, self.sampler.weights.shape[1]
        smear = weights.new_zeros(length).index_add(0, self.sampler.lags[0] % length, weights.flatten())
        return torch.fft.ifft(torch.fft.fft(paths, length) * torch.fft.fft(smear / length))[:, : self.taps]
