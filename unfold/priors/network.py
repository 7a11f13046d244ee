"""The residual network that the learned denoisers are made of."""

import torch
from torch import Tensor, nn

from unfold.kernels.dispatch import cuda_kernel, use_kernel
from unfold.priors.prior import Denoiser


class ResidualDenoiser(Denoiser):
    """Convolutions along the taps: one from six features, one for each dilation up to 32, and one to the `outputs`.

    It starts frozen, with the last layer's weights at `last_gain` times the usual size.
    """

    def __init__(
        self,
        channels: int,
        dilations: tuple[int, ...],
        outputs: int,
        last_gain: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        with torch.random.fork_rng(
            devices=[]
        ):  # a convolution draws its first weights from the global generator
            self.first, self.last = nn.Conv1d(6, channels, 3, padding=1), nn.Conv1d(channels, outputs, 1)
            self.middle = nn.ModuleList(
                nn.Conv1d(channels, channels, 3, padding=gap, dilation=gap) for gap in dilations
            )
        for layer in self.convolutions():
            bound = (last_gain if layer is self.last else 1.0) * layer.weight[0].numel() ** -0.5
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -bound, bound, generator)
        self.requires_grad_(False)

    def convolutions(self) -> list[nn.Conv1d]:
        return [self.first, *self.middle, self.last]  # type: ignore[list-item]

    def _weights(self) -> list[Tensor]:
        """For a kernel. There are none if a user has changed a layer, which must then be called."""
        layers = self.convolutions()
        plain = all(type(each) is nn.Conv1d and not each._forward_hooks for each in layers)
        return [value for each in layers for value in each.parameters(recurse=False)] if plain else []

    def has_kernel(self, *inputs: Tensor) -> bool:
        return bool(weights := self._weights()) and use_kernel(*inputs, *weights)

    def residual_network(self, features: Tensor) -> Tensor:
        """[rows, 6, taps] to [rows, outputs, taps]."""
        if weights := self._weights():
            channels = self.first.out_channels
            if kernel := cuda_kernel("networks", "residual_network", features, *weights, variant=channels):
                return kernel(features, self.convolutions())
        hidden = self.first(features)
        for layer in self.middle:
            hidden = hidden + layer(nn.functional.silu(hidden))
        return self.last(nn.functional.silu(hidden))
