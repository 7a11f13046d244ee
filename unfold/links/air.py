"""What a grid link adds to fading and white noise. `docs/air.md` defines the keys."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field
from torch import Tensor

from unfold.channels.channel import Random
from unfold.channels.grid_channel import Geometry, GridChannel
from unfold.channels.hardware import image_gain, quantised, rapp
from unfold.channels.impulses import IMPULSE_KEYS, INR, ImpulsiveNoise
from unfold.channels.interference import Interferers, Tones
from unfold.channels.radio import Radio, to_bins, to_time
from unfold.channels.time_domain import TimeDomainChannel
from unfold.core.checks import Count, Natural, Probability, Real, checked
from unfold.core.errors import SettingError
from unfold.core.records import Record
from unfold.core.tensors import constant, power
from unfold.frames.grid import ResourceGrid

Model = Callable[[Geometry], GridChannel]
_OVERSAMPLING = (
    3  # of the band, in the amplifier, so that no product up to the fifth order folds back into it
)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [value]


def _pairs(value: Any) -> Any:
    return value if isinstance(value, list | tuple) and any(np.iterable(each) for each in value) else [value]


Levels = Annotated[list[INR], Field(max_length=16), BeforeValidator(_listed)]
Frequencies = Annotated[list[Real | None], BeforeValidator(_listed)]
Bands = Annotated[list[tuple[Probability, Probability] | None], BeforeValidator(_pairs)]
Spans = Annotated[list[tuple[Natural, Natural] | None], BeforeValidator(_pairs)]


def _for_each(key: str, values: list | None, count: int) -> list:
    values = values or [None]
    if len(values) not in (1, count):
        raise SettingError(key, f"needs one value, or one for each of the {count} levels, got {len(values)}")
    return values * (count // len(values))


@dataclass(frozen=True)
class Received(Record):
    """A frame's `samples`; the converter's `gain` on it, [frames, antennas, 1, 1]; and the rest as in `Sent`."""

    samples: Tensor
    gain: Tensor
    drift: Tensor
    interference: Tensor | None
    impulses: Tensor | None


class Air(Random):
    """The amplifier before a grid's channel, the interference behind it, and the receiver's mixer and converter.

    Args:
        grid: the frame.
        radio: the receiver's timing and oscillator.
        geometry: of the link's channel.
        neighbour: makes the channel of an interferer.
        spacing_hz: of the subcarriers.
        prefix: in samples.
        pilots_of: gives those of each interferer, [symbols, subcarriers]. None is random ones in the grid's places.
    """

    @checked
    def __init__(
        self,
        grid: ResourceGrid,
        radio: Radio,
        geometry: Geometry,
        neighbour: Model,
        spacing_hz: float,
        prefix: float,
        pilots_of: Callable[[int], NDArray] | None = None,
        *,
        interferer_inr_db: Levels | None = None,
        interferer_band: Bands | None = None,
        interferer_symbols: Spans | None = None,
        tone_inr_db: Levels | None = None,
        tone_frequency: Frequencies | None = None,
        amplifier_backoff_db: Annotated[Real, Field(ge=-20, le=60)] | None = None,
        amplifier_smoothness: Annotated[Real, Field(ge=0.5, le=1000)] = 2.0,
        iq_gain_db: Annotated[Real, Field(ge=-6, le=6)] = 0.0,
        iq_phase_deg: Annotated[Real, Field(ge=-45, le=45)] = 0.0,
        adc_bits: Annotated[Count, Field(le=16)] | None = None,
        time_domain: bool = False,
        **impulses: Any,
    ) -> None:
        super().__init__()
        self.radio = radio
        self.spacing_hz = spacing_hz
        self.prefix = prefix
        self.time_domain = time_domain
        self.amplifier_backoff_db = amplifier_backoff_db
        self.amplifier_smoothness = amplifier_smoothness
        self.amplifier_size = 1 << int(_OVERSAMPLING * np.ptp(grid.bins) + 1).bit_length()
        self.sending = constant(grid.used.any(2).sum(1).reshape(-1, 1, 1))  # each stream's symbols
        self.image = image_gain(iq_gain_db, iq_phase_deg)
        self.adc_bits = adc_bits
        self.impulses = ImpulsiveNoise(**impulses)
        self.tones = self._tones(grid, tone_inr_db, tone_frequency) if tone_inr_db else None
        self.interferers = None
        if interferer_inr_db:
            channel = self.channel(neighbour, dataclasses.replace(geometry, inputs=1))
            places = _places(grid, len(interferer_inr_db), interferer_band, interferer_symbols)
            self.interferers = _interferers(grid, channel, interferer_inr_db, places, pilots_of)

    def _tones(self, grid: ResourceGrid, inr_db: list[float], given: list | None) -> Tones:
        frequencies = _for_each("tone_frequency", given, len(inr_db))
        limit = max(grid.fft_size / 2, abs(grid.bins).max())
        if any(abs(each or 0) > limit for each in frequencies):
            raise SettingError(
                "tone_frequency", f"must be within ±{limit:g} subcarrier spacings, got {given}"
            )
        return Tones(self.radio, inr_db, frequencies)

    def channel(self, model: Model, geometry: Geometry) -> GridChannel:
        if self.time_domain:
            return TimeDomainChannel(model, geometry, self.radio, self.spacing_hz, self.prefix)
        return model(geometry)

    @property
    def distorts(self) -> bool:
        """Whether the mixer or the converter does."""
        return bool(self.image or self.adc_bits)

    @property
    def sampled(self) -> bool:
        """Whether anything acts on the received samples in time."""
        return self.distorts or self.tones is not None or self.impulses.impulse_inr_db is not None

    def advice(self) -> list[str]:
        """Against what it adds to `Sent.drift`."""
        return [
            words
            for words, is_set in (
                ("a smaller link.doppler_hz or delay spread", self.time_domain),
                ("a larger link.amplifier_backoff_db", self.amplifier_backoff_db is not None),
                ("a smaller link.iq_gain_db or link.iq_phase_deg", self.image),
                ("more link.adc_bits", self.adc_bits),
            )
            if is_set
        ]

    def amplify(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """What stays in the band of each stream's amplifier, and its Bussgang gain [frames, streams, 1, 1]."""
        assert self.amplifier_backoff_db is not None
        bins, size = self.radio.bins, self.amplifier_size
        total = power(symbols).sum((2, 3), keepdim=True).clamp_min(1e-20)
        saturation = total / (self.sending * size) * 10 ** (self.amplifier_backoff_db / 10)
        output = to_bins(rapp(to_time(symbols, bins, size), saturation, self.amplifier_smoothness), bins)
        return output, (output * symbols.conj()).real.sum((2, 3), keepdim=True) / total

    def receive(self, wanted: Tensor, noise_variance: Tensor, generator: torch.Generator | None) -> Received:
        """From the `wanted` signal with its thermal noise, [frames, antennas, symbols, subcarriers]."""
        bins, size = self.radio.bins, self.radio.fft_size
        frames, antennas, symbols, _ = wanted.shape
        deviation = noise_variance.sqrt().view(-1, 1, 1, 1)
        gain = deviation.new_ones(frames, antennas, 1, 1)
        drift = deviation.new_zeros(frames, 1)
        samples, sources, impulses = wanted, [], None
        if self.interferers is not None:
            gains, arriving, leak = self.interferers.sample(frames, generator)
            samples = samples + arriving * deviation
            sources.append(gains)
            drift = leak * noise_variance[:, None]
        if self.sampled:
            wave = to_time(samples, bins, size)
            if self.tones is not None:
                tones = self.tones.sample(frames, antennas, symbols, generator)
                wave = wave + tones.sum(2) * deviation
                sources.append(to_bins(tones, bins))
            if self.impulses.impulse_inr_db is not None:
                noise, impulses = self.impulses.sample(wave.shape, noise_variance, generator)
                wave = wave + noise
            samples = to_bins(wave, bins)
        if self.distorts:
            beside = self.draws(generator).complex_normal(*wave.shape).index_fill(-1, bins % size, 0)
            wave = wave + torch.fft.ifft(beside, norm="ortho") * deviation
            wave = wave + self.image * wave.conj()
            linear, samples = samples, to_bins(wave, bins)
            if self.adc_bits:
                exact, samples = samples, to_bins(quantised(wave, self.adc_bits), bins)
                along = ((samples - exact) * wanted.conj()).real.sum((2, 3), keepdim=True)
                gain = 1 + along / power(wanted).sum((2, 3), keepdim=True)
            drift = (
                drift * gain.square().mean((1, 2)) + power(samples - gain * linear).mean((1, 2, 3))[:, None]
            )
        return Received(
            samples,
            gain,
            drift,
            torch.cat(sources, 2) * (gain * deviation)[:, :, None] if sources else None,
            impulses,
        )


def _places(grid: ResourceGrid, count: int, bands: list | None, spans: list | None) -> NDArray:
    """Where each interferer sends, bool [count, symbols, subcarriers]."""
    share = (grid.bins.argsort().argsort() + 0.5) / grid.subcarriers
    places = np.zeros((count, grid.symbols, grid.subcarriers), bool)
    used = np.asarray(grid.used.any(0))
    for own, band, span in zip(
        places,
        _for_each("interferer_band", bands, count),
        _for_each("interferer_symbols", spans, count),
        strict=True,
    ):
        low, high = band or (0, 1)
        start, end = span or (0, grid.symbols)
        if end > grid.symbols or not used[start:end].any():
            raise SettingError(
                "interferer_symbols",
                f"is [start, end) within 0 to {grid.symbols}, and must meet the frame's; got {[start, end]}",
            )
        own[start:end] = (low <= share) & (share < high)
        if not (own & used).any():
            raise SettingError(
                "interferer_band",
                f"is [start, end) within 0 to 1, and must hold a subcarrier; got {[low, high]}",
            )
    return places


def _interferers(
    grid: ResourceGrid,
    channel: GridChannel,
    inr_db: list[float],
    places: NDArray,
    pilots_of: Callable[[int], NDArray] | None,
) -> Interferers:
    points = grid.constellation.by_stream(grid.streams)[0].exact_points()
    scale = np.sqrt(np.mean(abs(points) ** 2))
    data = np.asarray(grid.data.any(0))
    pilots = None if pilots_of is None else np.stack([pilots_of(index) for index in range(len(inr_db))])
    sizes = np.where(data, 1, (abs(grid.pilots).max(0) if pilots is None else abs(pilots)) / scale)
    amplitudes = 10 ** (np.array(inr_db)[:, None, None] / 20) * places * sizes
    phases = None if pilots is None else np.exp(1j * np.angle(pilots))
    return Interferers(channel, amplitudes, phases, data, points / scale)


AIR_DEFAULTS = {
    name: each.default
    for maker in (Air, ImpulsiveNoise)
    for name, each in inspect.signature(maker).parameters.items()
    if each.kind is each.KEYWORD_ONLY or name in IMPULSE_KEYS
}
