"""Twin of the denoisers' residual network: one launch a layer, with its activation and its skip."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from unfold.kernels.cuda.runtime import dense, kernel, launch

_TILE = 64


@kernel
def _convolve(
    values: tl.tensor,
    weights: tl.tensor,
    biases: tl.tensor,
    result: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    width: tl.tensor,
    gap: tl.tensor,
    taps: tl.tensor,
    activates: tl.tensor,
    skips: tl.tensor,
    CHANNELS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    tiles = (taps + TILE - 1) // TILE
    row = program // tiles
    tap = program % tiles * TILE + tl.arange(0, TILE)[None, :]
    channel = tl.arange(0, CHANNELS)[:, None]
    inside = (channel < outputs) & (tap < taps)
    own = (row * outputs + channel) * taps + tap
    total = tl.load(values + own, inside & (skips != 0), 0.0) + tl.load(
        biases + channel, channel < outputs, 0.0
    )
    for term in range(inputs * width):
        place = tap + (term % width - width // 2) * gap
        value = tl.load(
            values + (row * inputs + term // width) * taps + place, (place >= 0) & (place < taps), 0.0
        )
        value = tl.where(activates != 0, value / (1 + tl.exp(-value)), value)
        total += value * tl.load(weights + channel * inputs * width + term, channel < outputs, 0.0)
    tl.store(result + own, total, inside)


def residual_network(network: Any, features: Tensor) -> Tensor:
    layers = network.convolutions()
    values = dense(features)
    rows, _, taps = features.shape
    channels = triton.next_power_of_2(max(layer.out_channels for layer in layers))
    for index, layer in enumerate(layers):
        outputs, inputs, width = layer.weight.shape
        result = values.new_empty(rows, layer.out_channels, taps)
        given = (
            values,
            dense(layer.weight),
            layer.bias,
            result,
            inputs,
            outputs,
            width,
            layer.dilation[0],
            taps,
        )
        role = index > 0, 0 < index < len(layers) - 1
        launch(_convolve, rows * triton.cdiv(taps, _TILE), *given, *role, CHANNELS=channels, TILE=_TILE)
        values = result
    return values
