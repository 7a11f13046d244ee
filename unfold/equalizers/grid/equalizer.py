"""What the grid equalizers share: checking and scaling the samples, and detection."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from unfold.core import limits
from unfold.core.arrays import as_tensor, check_finite_frames, check_noise_variance
from unfold.core.errors import SettingError
from unfold.core.records import Observation
from unfold.core.tensors import on_host
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.grid.detection import exact_llrs, soft_cancellation
from unfold.frames.grid import GridLayout
from unfold.kernels.dispatch import twin

Detector = Literal["lmmse", "exact"]
_MOST_COMBINATIONS = 1 << 16
_LEAST_NOISE = 1e-6  # beside the samples' power: float32 cannot tell streams apart more finely


@dataclass(frozen=True)
class GridState(EqualizerState):
    """The samples have unit power on the elements in use, and `taps` is the channel on that scale."""

    level: Tensor  # the root mean square of the samples as they came, [frames]


@twin("elements")
def normalised(samples: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """The samples at unit power, with zeros at the nulls and in the precision of `used`; and their level."""
    pairs = torch.view_as_real(samples.resolve_conj()) * used[..., None]
    peak = pairs.detach().abs().amax((1, 2, 3, 4), keepdim=True)
    pairs = pairs / peak.clamp_min(torch.finfo(peak.dtype).tiny)  # so that no square overflows or vanishes
    level = (
        (pairs.square().sum((1, 2, 3, 4), keepdim=True) / (used.sum() * samples.shape[1]))
        .clamp_min(1e-12)
        .sqrt()
    )
    return torch.view_as_complex((pairs / level).to(used.dtype).contiguous()), (level * peak).flatten()


class GridEqualizer(Equalizer):
    """Detects the streams by soft cancellation and `lmmse`, or by the `exact` sum over all their points."""

    layout: GridLayout
    needs_noise = False  # whether it must be told the noise variance

    def __init__(self, layout: GridLayout, detector: Detector = "lmmse") -> None:
        super().__init__(layout)
        combinations = 1 << layout.constellation.bits * layout.blocks
        if detector == "exact" and combinations > _MOST_COMBINATIONS:
            raise SettingError(
                "detector",
                f"exact would sum {combinations:,} terms an element, over {_MOST_COMBINATIONS:,}; use lmmse",
            )
        self.detector = detector

    def checked(self, observation: Any) -> Observation:
        """The `observation` in the form that `start` takes. It may be the samples alone.

        They are complex [frames, antennas, symbols, subcarriers], in NumPy or PyTorch and in either precision.
        """
        samples, noise = (
            (observation.samples, observation.noise_variance)
            if isinstance(observation, Observation)
            else (observation, None)
        )
        used = self.layout.used
        samples = as_tensor("samples", samples)
        if samples.ndim != 4 or samples.shape[2:] != used.shape or samples.numel() == 0:
            wanted = f"[frames, antennas, {used.shape[0]}, {used.shape[1]}]"
            raise SettingError("samples", f"expected {wanted}, got {list(samples.shape)}")
        if samples.shape[1] > limits.ANTENNAS:
            raise SettingError(
                "samples", f"has {samples.shape[1]} antennas, but the limit is {limits.ANTENNAS}"
            )
        if samples.dtype not in (torch.complex64, torch.complex128) or used.dtype not in (
            torch.float32,
            torch.float64,
        ):
            raise SettingError(
                "samples",
                f"expected complex64 or complex128, got {samples.dtype} for a receiver in {used.dtype}",
            )
        if on_host(samples):
            check_finite_frames("samples", samples)
        if noise is None and self.needs_noise:
            raise SettingError(
                "samples", "this baseline must be told the noise: pass Observation(samples, noise_variance)"
            )
        noise = used.new_ones(()) if not self.needs_noise else torch.as_tensor(noise, device=used.device)
        if noise.shape not in ((), (1,), samples.shape[:1], samples.shape[:2]):
            raise SettingError(
                "noise_variance",
                f"expected {list(samples.shape[:1])} or {list(samples.shape[:2])}, got {list(noise.shape)}",
            )
        noise = noise.expand(len(samples)) if noise.ndim < 2 else noise
        if self.needs_noise and on_host(noise):
            check_noise_variance(noise)
        return Observation(samples.to(used.device), noise)

    def scaled(self, observation: Observation) -> tuple[Observation, Tensor]:
        """The `observation` at unit power, with a noise variance for each antenna; and its RMS level, [frames]."""
        samples, level = normalised(observation.samples, self.layout.used)
        noise = (
            observation.noise_variance.reshape(len(samples), -1) / level.square().clamp_min(1e-36)[:, None]
        )
        return Observation(
            samples, noise.to(self.layout.used.dtype).clamp(_LEAST_NOISE, 1e6).expand(samples.shape[:2])
        ), level

    def estimates(self, state: GridState) -> dict[str, Tensor]:
        assert state.taps is not None
        return {"taps": state.taps * state.level.to(self.layout.used.dtype).view(-1, 1, 1, 1, 1)}

    def detect(
        self, samples: Tensor, channel: Tensor, trust: Tensor, weight: Tensor, prior: Tensor
    ) -> Tensor:
        """Extrinsic LLRs of all streams, in the shape of `prior`.

        Args:
            samples: complex [frames, antennas, symbols, subcarriers].
            channel: each element's gain, [frames, antennas, streams, symbols, subcarriers].
            trust: each antenna's factor on the noise's precision, [frames, antennas].
            weight: each element's, [frames, symbols, subcarriers or 1]. The precision is the product of the two.
            prior: the bits' LLRs, [frames, streams, bits per symbol, elements].
        """
        return self._detect(samples, channel, trust, weight, prior)[0]

    def _detect(
        self, samples: Tensor, channel: Tensor, trust: Tensor, weight: Tensor, prior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Also gives each symbol's precision after soft cancellation, [frames, streams, elements]."""
        layout = self.layout
        given = (
            samples.flatten(2),
            channel.flatten(3),
            trust,
            weight.expand(-1, *layout.used.shape).flatten(1),
        )
        if layout.blocks > 1:
            mean, variance = (each.flatten(2) for each in layout.soft_symbols(prior))
        else:  # there is no other stream to cancel
            mean, variance = given[0][:, :1], given[3][:, None]
        linear, precision = soft_cancellation(*given, mean, variance)
        if self.detector == "exact" and layout.blocks > 1:
            known = layout.data.flatten(1), layout.pilot_symbols().flatten(1)
            return exact_llrs(*given, prior, layout.constellation.points, *known), precision
        return layout.constellation.llrs(linear, precision, prior), precision
