"""The residual network that the learned denoisers are made of."""

import torch
from torch import Tensor, nn

from unfold.kernels.dispatch import twin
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
        # A convolution draws its first weights from the global generator.
        with torch.random.fork_rng(devices=[]):
            self.first = nn.Conv1d(6, channels, 3, padding=1)
            self.last = nn.Conv1d(channels, outputs, 1)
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

    def has_own_layers(self, *_: Tensor) -> bool:
        """False if a user has put another kind of layer in, which no kernel knows."""
        return all(type(each) is nn.Conv1d and each.bias is not None for each in self.convolutions())

    @twin("networks", "networks", applies=has_own_layers, variant=lambda self, _: self.first.out_channels)
    def residual_network(self, features: Tensor) -> Tensor:
        """[rows, 6, taps] to [rows, outputs, taps]."""
        hidden = self.first(features)
        for layer in self.middle:
            hidden = hidden + layer(nn.functional.silu(hidden))
        return self.last(nn.functional.silu(hidden))
