"""A few fading acoustic rays, and the time compression of a moving platform."""

import math
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from unfold.channels.channel import Channel
from unfold.core.checks import NonNegative, Positive, Probability, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.tensors import constant, in_pieces, phasor
from unfold.kernels.dispatch import twin
from unfold.modulation.pulses import PULSE_REACH, raised_cosine


@twin("rays")
def weigh_windows(signal: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    """Σᵢ signal[:, starts + i]·weights[:, i] over windows of 16, [rows, windows]."""

    def piece(rows: Tensor) -> tuple[Tensor]:
        return ((rows.unfold(1, 2 * PULSE_REACH, 1).index_select(1, starts) * weights).sum(-1),)

    return in_pieces(piece, weights.numel(), signal)[0]


class RaySampler(nn.Module):
    """Samples of a pulse train along rays: Σₖ cₖ·g((1 + compression)·q − k − delay) for q from 0 to length − 1.

    Shapes: symbols [frames, prefix + length], the first at k = −prefix, to samples [frames, rays, length].
    """

    def __init__(self, delays: Tensor, compression: float, prefix: int, length: int, roll_off: float) -> None:
        super().__init__()
        time = (1 + compression) * torch.arange(length).double() - delays[:, None]
        symbol = time.floor()[..., None] + torch.arange(1 - PULSE_REACH, 1 + PULSE_REACH)
        sent = (symbol >= -prefix) & (symbol < length)
        self.weights = constant(raised_cosine(time[..., None] - symbol, roll_off) * sent)
        self.starts = constant(
            (symbol[..., 0].long() + prefix + 2 * PULSE_REACH)
            .clamp(0, prefix + length + 2 * PULSE_REACH)
            .flatten()
        )
        lags = torch.arange(length)[:, None] - symbol.long()  # the tap that each weight acts as
        self.lags = constant(lags.flatten(1))

    def mean_taps(self, taps: int) -> Tensor:
        """Each ray's response, averaged over the block, [rays, taps]."""
        sums = self.weights.new_zeros(len(self.weights), taps + 2)
        return (
            sums.scatter_add(1, self.lags.clamp(-1, taps) + 1, self.weights.flatten(1))[:, 1:-1]
            / self.weights.shape[1]
        )

    def pulses_at(self, samples: Tensor, first: int, count: int) -> Tensor:
        """Each ray's response at these samples, over `count` lags from `first`, [rays, samples, count].

        What lies beyond them is added to the outermost.
        """
        places = samples.round().long()
        lags = (self.lags.view(self.weights.shape)[:, places] - first).clamp(0, count - 1)
        return self.weights.new_zeros(*lags.shape[:2], count).scatter_add(2, lags, self.weights[:, places])

    def forward(self, symbols: Tensor) -> Tensor:
        parts = nn.functional.pad(torch.cat([symbols.real, symbols.imag]), (2 * PULSE_REACH, 2 * PULSE_REACH))
        samples = weigh_windows(parts, self.starts, self.weights.flatten(0, 1))
        return torch.complex(*samples.view(2, len(symbols), *self.weights.shape[:2]))


class UnderwaterChannel(Channel):
    """Rayleigh rays of equal mean power, redrawn for each packet and not normalised.

    With f = doppler_spread_hz/symbol_rate, a gain's correlation over d samples is

        ar1: exp(−2πfd)        jakes: J₀(2πfd)

    Args:
        taps: the length of a response, in symbols. It must hold the latest ray and its pulse's tail.
        symbol_rate: in symbols a second.
        delays_ms: each ray's delay, in ms.
        doppler_spread_hz: how fast the gains fade, in Hz. With 0 they hold still.
        roll_off: of the raised-cosine pulse, from 0 to 1.
        fading: `ar1` or `jakes`, as above.

    Attributes:
        lead: a delay of zero lies so many taps in, which leaves room for its pulse's precursor.

    Examples:
        >>> import torch
        >>> channel = UnderwaterChannel(40, delays_ms=(0.0, 2.0))
        >>> channel.sample_gains(3, 100, torch.Generator().manual_seed(0)).shape
        torch.Size([3, 2, 100])
    """

    @checked
    def __init__(
        self,
        taps: Taps = 240,
        *,
        symbol_rate: Positive = 9600.0,
        delays_ms: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=64)] = (0.0, 17.2, 22.2),
        doppler_spread_hz: NonNegative = 0.1,
        roll_off: Probability = 0.25,
        fading: Literal["ar1", "jakes"] = "ar1",
    ) -> None:
        super().__init__(taps)
        delays = [delay * symbol_rate / 1000 for delay in delays_ms]
        if (needed := math.ceil(max(delays)) + PULSE_REACH) > taps:
            raise SettingError(
                "taps", f"a ray at {max(delays_ms):g} ms needs a prefix of {needed} symbols, got {taps}"
            )
        self.lead = min(PULSE_REACH, (taps - needed + PULSE_REACH) // 2)
        self.delays = tuple(self.lead + delay for delay in delays)
        self.symbol_rate = symbol_rate
        self.fading, self.spread = fading, doppler_spread_hz / symbol_rate
        self.roll_off, self.correlation = roll_off, math.exp(-2 * math.pi * doppler_spread_hz / symbol_rate)
        self.pulses = constant(
            raised_cosine(torch.arange(taps) - torch.tensor(self.delays).double()[:, None], roll_off)
        )

    def describe(self) -> dict[str, Any]:
        names = ("taps", "lead", "roll_off")
        return {"model": "rays", "delays": list(self.delays)} | {name: getattr(self, name) for name in names}

    def _jakes_gains(self, count: int, length: int, generator: torch.Generator | None) -> Tensor:
        """Gaussian amplitudes at the Gauss-Chebyshev nodes of Jakes' spectrum, enough of them to make J₀ exact."""
        nodes, anchor = 6 + math.ceil(1.5 * math.pi * self.spread * length), self.anchor
        angles = (torch.arange(nodes, device=anchor.device, dtype=anchor.dtype) + 0.5) * (math.pi / nodes)
        time = torch.arange(length, device=anchor.device, dtype=anchor.dtype)
        amplitudes = self.draws(generator).complex_normal(count, len(self.delays), nodes)
        waves = phasor(torch.outer(2 * math.pi * self.spread * angles.cos(), time))
        return amplitudes @ waves / math.sqrt(nodes * len(self.delays))

    def sample_gains(self, count: int, length: int, generator: torch.Generator | None = None) -> Tensor:
        """The rays' gains over `count` packets of `length` samples, from `generator`, [count, rays, length]."""
        if self.fading == "jakes":
            return self._jakes_gains(count, length, generator)
        white = (
            self.draws(generator).complex_normal(count, len(self.delays), length) / len(self.delays) ** 0.5
        )
        gains, span = torch.cat([white[..., :1], white[..., 1:] * math.sqrt(1 - self.correlation**2)], -1), 1
        while span < length:  # the recursion, in log₂(length) steps
            gains[..., span:] = torch.add(gains[..., span:], gains[..., :-span], alpha=self.correlation**span)
            span *= 2
        return gains

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return (self.sample_gains(count, 1, generator) * self.pulses).sum(1)
