"""Sending a file as a recording, and decoding the packets of one."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.errors import SettingError, UnfoldError
from unfold.core.records import Observation
from unfold.noise.impulsive import crest_factors
from unfold.priors.statistics import ChannelStatistics
from unfold.receivers.receiver import Receiver
from unfold.recordings import streams
from unfold.recordings.bursts import OVERSAMPLING, Burst
from unfold.recordings.payload import Packet, PacketFormat
from unfold.recordings.reading import Recording
from unfold.recordings.synchronisation import Arrival, find_bursts

_LEVEL = 0.18  # root mean square; peaks, OFDM's too, stay inside ±1


def any_channel(taps: int) -> ChannelStatistics:
    """A prior for channels that nobody has measured: a tenth of the taps are big, in clusters, at any lag."""
    weights, variances = torch.tensor([[0.9], [0.1]]), torch.tensor([[0.02 / 0.9], [0.98 / 0.1]]) / taps
    switching = torch.tensor([[0.3 / 9], [0.3]]).expand(2, taps - 1)
    return ChannelStatistics(
        weights.expand(2, taps), variances.expand(2, taps), switching, weights, variances
    )


def usual_rate(burst: Burst) -> float:
    """Two samples a symbol at baseband; on a carrier, the lowest of 48 kHz, 96 kHz, ... that holds the band."""
    if burst.carrier_hz is None:
        return OVERSAMPLING * burst.symbol_rate
    top = burst.carrier_hz + (1 + burst.roll_off) * burst.symbol_rate / 2
    return 48_000.0 * 2 ** max(0, math.ceil(math.log2(top / 22_000)))


def check_band(burst: Burst, rate: float, is_complex: bool) -> None:
    half = (1 + burst.roll_off) * burst.symbol_rate / 2
    if burst.carrier_hz is not None and burst.carrier_hz < half:
        raise SettingError(
            "link.carrier_hz", f"must be at least {half:g}, half the signal's band; or lower link.symbol_rate"
        )
    needed = 2 * (half if is_complex else half + (burst.carrier_hz or 0))
    if rate < needed:
        advice = "link.carrier_hz and link.symbol_rate" if burst.carrier_hz else "link.bandwidth_mhz"
        raise UnfoldError(
            f"{rate:g} samples a second cannot hold this signal, which needs {needed:g}; check {advice}"
        )


def modulate(content: bytes, burst: Burst, rate: float) -> Iterator[Tensor]:
    """The samples that carry `content`: real on a carrier, complex at baseband."""
    check_band(burst, rate, burst.carrier_hz is None)
    ratio = streams.nearest_ratio(OVERSAMPLING * burst.symbol_rate, rate)
    silence = [torch.zeros(OVERSAMPLING * burst.period, dtype=torch.complex64)]
    packets = map(burst.impulses, PacketFormat(burst.link.information_bits).pack(content))
    shaped = streams.filtered(
        itertools.chain(silence, packets, silence), burst.pulse() * _LEVEL * OVERSAMPLING**0.5
    )
    samples = streams.resampled(shaped, ratio)
    if burst.carrier_hz is not None:
        return (
            (chunk.real * math.sqrt(2)).clamp(-1, 1)
            for chunk in streams.shifted(samples, burst.carrier_hz / rate)
        )
    return (torch.view_as_complex(torch.view_as_real(chunk).clamp(-1, 1)) for chunk in samples)


@dataclass(frozen=True)
class Reception:
    """`packet` is None if its CRC failed. `taps` is the receiver's estimate for the first block."""

    arrival: Arrival
    packet: Packet | None
    taps: Tensor


def _blanked(samples: Iterator[Tensor], per_symbol: float, burst: Burst) -> Iterator[Tensor]:
    layout = burst.link.layout
    crest = float(crest_factors(layout.frame).max()) if layout.kind == "blocks" else 1.0
    return streams.blanked(
        samples, round(per_symbol), max(burst.prefix + layout.samples, burst.period), crest
    )


def _arrivals(recording: Recording, burst: Burst) -> Iterator[list[Arrival]]:
    """A complex recording is taken to be at baseband already.

    Impulses are blanked before the filters spread them, and again after those, if hum or the like has hidden them.
    """
    if burst.carrier_hz is None and not recording.is_complex:
        raise UnfoldError(f"{recording.path}: holds real samples, but this link needs complex ones")
    rate = recording.sample_rate or OVERSAMPLING * burst.symbol_rate
    try:
        check_band(burst, rate, recording.is_complex)
    except SettingError:
        raise
    except UnfoldError as error:
        raise UnfoldError(f"{recording.path}: {error}") from None
    samples = _blanked(recording.chunks(), rate / burst.symbol_rate, burst)
    if not recording.is_complex and burst.carrier_hz:
        samples = streams.shifted(samples, -burst.carrier_hz / rate)
    samples = streams.resampled(samples, streams.nearest_ratio(rate, OVERSAMPLING * burst.symbol_rate))
    samples = _blanked(streams.filtered(samples, burst.pulse()), OVERSAMPLING, burst)
    return filter(None, find_bursts(samples, burst))


def holds_a_burst(recording: Recording, burst: Burst) -> bool:
    return any(_arrivals(recording, burst))


def _together(channels: Sequence[Recording], burst: Burst) -> Iterator[list[Arrival]]:
    """Each burst as the channels that found it heard it, the best first."""
    found = heapq.merge(
        *(itertools.chain.from_iterable(_arrivals(own, burst)) for own in channels),
        key=lambda each: each.time,
    )
    group: list[Arrival] = []
    for arrival in itertools.chain(found, [None]):
        if group and (
            arrival is None or (arrival.time - group[0].time) * burst.symbol_rate > burst.length / 2
        ):
            yield sorted(group, key=lambda each: each.noise_variance)
            group = []
        group += [arrival] if arrival else []


@torch.no_grad()
def demodulate(recording: Recording, burst: Burst, receiver: Receiver) -> Iterator[Reception]:
    """Each burst of a recording in turn."""
    if receiver.genie:
        raise SettingError("receiver", "a genie bound needs the truth, which a recording does not come with")
    packet_format, device = PacketFormat(burst.link.information_bits), next(receiver.buffers()).device
    for arrivals in _arrivals(recording, burst):
        noise = torch.tensor([arrival.noise_variance for arrival in arrivals])
        decoded = receiver(
            Observation(torch.stack([arrival.samples for arrival in arrivals]), noise).to(device)
        ).to("cpu")
        for arrival, bits, taps in zip(arrivals, decoded.bits, decoded.taps, strict=True):
            yield Reception(arrival, packet_format.unpack(bits), taps[0])


@torch.no_grad()
def combine(channels: Sequence[Recording], burst: Burst, receiver: Receiver) -> Iterator[Reception]:
    """`demodulate` for a receiver that takes antennas. Each channel has its own timing, offset, gain and noise."""
    packet_format, device = PacketFormat(burst.link.information_bits), next(receiver.buffers()).device
    for group in _together(channels, burst):
        samples = torch.stack([arrival.samples for arrival in group])[None]
        decoded = receiver(Observation(samples, torch.ones(1)).to(device)).to("cpu")
        yield Reception(group[0], packet_format.unpack(decoded.bits[0]), decoded.taps[0, 0, 0])
