"""Rayleigh taps that change from one OFDM symbol to the next."""

import math
from typing import Any, Literal

import numpy as np
import torch
from scipy import special
from torch import Tensor

from unfold.channels.channel import Channel
from unfold.core.checks import Count, NonNegative, Probability, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.limits import check_size
from unfold.core.tensors import constant


class DopplerChannel(Channel):
    """Independent Rayleigh taps that change from one OFDM symbol of a packet to the next.

    Symbols d apart have the correlation

        jakes: J₀(2π·doppler·d)        ar1: J₀(2π·doppler)^d

    Args:
        taps: the length of a response, in samples.
        ofdm_symbols: of a packet, at most 2048.
        doppler: the largest Doppler shift times the symbol period.
        fading: `ar1` or `jakes`, as above.
        decay: tap l has a power ∝ exp(−decay·l).
        profile: the taps' powers [taps], linear, in place of `decay`. They are scaled to a sum of one.

    Examples:
        >>> import torch
        >>> channel = DopplerChannel(8, ofdm_symbols=5, doppler=0.04)
        >>> channel.sample_tracks(2, torch.Generator().manual_seed(0)).shape
        torch.Size([2, 5, 8])
        >>> round(channel.correlation, 3)  # of neighbouring symbols
        0.984
    """

    @checked
    def __init__(
        self,
        taps: Taps = 16,
        *,
        ofdm_symbols: Count = 10,
        doppler: Probability = 0.04,
        fading: Literal["ar1", "jakes"] = "ar1",
        decay: NonNegative = 0.2,
        profile: Tensor | None = None,
    ) -> None:
        super().__init__(taps)
        check_size(ofdm_symbols, 2048, "OFDM symbols in a packet")
        profile = torch.exp(-decay * torch.arange(taps).double()) if profile is None else profile
        if (
            profile.shape != (taps,)
            or profile.is_complex()
            or not ((profile >= 0).all() and 0 < profile.sum() < math.inf)
        ):
            raise SettingError(
                "profile", f"must hold a power for each of the {taps} taps, none negative and not all zero"
            )
        self.profile = constant(profile / profile.sum())
        self.correlation = float(special.j0(2 * math.pi * doppler))
        gaps = np.abs(np.arange(ofdm_symbols)[:, None] - np.arange(ofdm_symbols))
        values, vectors = np.linalg.eigh(
            self.correlation**gaps if fading == "ar1" else special.j0(2 * math.pi * doppler * gaps)
        )
        self.root = constant(vectors * np.sqrt(values.clip(0)) @ vectors.T)  # the one symmetric root

    def describe(self) -> dict[str, Any]:
        return {"model": "rayleigh", "taps": self.taps, "profile": self.profile.tolist()}

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self.draws(generator).complex_normal(count, self.taps) * self.profile.sqrt()

    def sample_tracks(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """The taps of `count` independent packets, from `generator`, complex [count, ofdm_symbols, taps]."""
        white = self.sample(count * len(self.root), generator).view(count, -1, self.taps)
        return self.root.to(white.dtype) @ white
