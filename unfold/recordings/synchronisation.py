"""Finding bursts in a stream, and measuring each from its preamble alone."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from scipy.signal import find_peaks
from torch import Tensor

from unfold.core.tensors import phasor, power
from unfold.recordings.bursts import OVERSAMPLING, PERIODS, Burst
from unfold.recordings.streams import repetition, windows

_REPEATS = 0.25  # a preamble repeats this well at an SNR of -5 dB; noise does so with a chance of 1e-14
_STANDS_OUT = 12.0  # a path's power over the median of the correlation; noise passes once in 4,000 lags
_LEAST_NOISE = 1e-3  # beside the signal's power: what the model leaves out
_MOST_COMPRESSION = 0.02
_WHOLE_CYCLES = 8  # of carrier offset in a period, searched on either side


@dataclass(frozen=True)
class Arrival:
    """A burst with its carrier offset, compression, gain and delay removed.

    time: of its first path, in seconds. offset_hz: of its carrier. gain: its amplitude in the stream.
    samples: the link's, [blocks, block length]. noise_variance: of those. cut_off: if the stream ends in it.
    """

    time: float
    offset_hz: float
    gain: float
    samples: Tensor
    noise_variance: float
    cut_off: bool


def _at_times(samples: Tensor, times: Tensor) -> Tensor:
    """Interpolate with a windowed sinc, which is exact enough for a signal that fills at most 3/4 of its band."""
    places = times.floor().long()[:, None] + torch.arange(-7, 9)
    gaps = (times[:, None] - places).float()
    inside = (places >= 0) & (places < len(samples))
    weights = torch.sinc(gaps) * torch.cos(math.pi * gaps / 16).square() * inside
    return (samples[places.clamp(0, len(samples) - 1)] * weights).sum(1)


def _turned(samples: Tensor, cycles: float | Tensor) -> Tensor:
    turns = torch.arange(samples.shape[-1], dtype=torch.float64) * cycles
    return samples * phasor(-2 * math.pi * turns.frac().float())


def _paths(symbols: Tensor, preamble: Tensor) -> Tensor:
    """The power of the correlation with the preamble, at each lag where all of it fits."""
    size = 1 << (symbols.shape[-1] - 1).bit_length()
    correlation = torch.fft.ifft(torch.fft.fft(symbols, size) * torch.fft.fft(preamble, size).conj())
    return power(correlation[..., : symbols.shape[-1] - len(preamble) + 1])


def _first_path(paths: Tensor, taps: int, lead: int) -> tuple[int, int]:
    """The lag of the first path, and the lag at which the channel's span should begin.

    The preamble repeats, so each path also shows a period early and late, but weaker: the span that holds
    the most power is the true one.
    """
    strong = paths * (paths > torch.maximum(_STANDS_OUT * paths.median(), 0.02 * paths.max()))
    start = int(strong.unfold(0, taps, 1).sum(1).argmax())
    inside = strong[start : start + taps].nonzero()[:, 0] + start
    first, last = (int(inside[0]), int(inside[-1])) if len(inside) else (int(paths.argmax()),) * 2
    return first, first - min(lead, (taps - 1 - (last - first)) // 2)


def measure(
    samples: Tensor, near: int, turn: float, burst: Burst
) -> tuple[float, float, Tensor, float] | None:
    """For a preamble near sample `near` whose phase advances by `turn` cycles a period, less whole ones:
    its place, the carrier offset in cycles a symbol, the burst's symbols and their noise variance.

    None if it is not our preamble.
    """
    period, preamble = burst.period, burst.preamble()
    origin = near - OVERSAMPLING * 2 * period
    head = samples[origin : origin + OVERSAMPLING * (PERIODS + 4) * period]
    head = head / head.abs().max()
    offsets = (turn + torch.arange(-_WHOLE_CYCLES, _WHOLE_CYCLES + 1).double()) / period
    trials = _paths(_turned(head.view(-1, OVERSAMPLING).T[:, None], offsets[:, None]), preamble)
    peak = trials.amax((0, 2))
    if peak.max() < 5 * _STANDS_OUT * trials[:, peak.argmax()].median():
        return None
    offset = float(offsets[peak.argmax()])

    def symbols(start: float, count: int) -> Tensor:
        """On a carrier, the offset is Doppler or a clock error, and tells the compression too."""
        compression = offset * burst.symbol_rate / burst.carrier_hz if burst.carrier_hz else 0.0
        step = OVERSAMPLING / (1 + max(-_MOST_COMPRESSION, min(_MOST_COMPRESSION, compression)))
        return _turned(
            _at_times(samples, start + step * torch.arange(count).double()), offset * step / OVERSAMPLING
        )

    # Sample where the strongest path peaks, so that it fills one tap and not several.
    lag = int(trials[:, peak.argmax()].amax(0).argmax())
    phases = [origin + OVERSAMPLING * lag + quarter / 4 for quarter in range(-4, 9)]
    strongest = max(phases, key=lambda at: float((symbols(at, len(preamble)) * preamble.conj()).sum().abs()))
    reach = burst.prefix + 16
    first, begin = _first_path(
        _paths(symbols(strongest - OVERSAMPLING * reach, len(preamble) + 2 * reach), preamble),
        burst.prefix,
        burst.lead,
    )
    start = strongest + OVERSAMPLING * (begin - reach)

    second, third = (
        symbols(start, PERIODS * period).to(torch.complex128).view(PERIODS, period)[1:]
    )  # the first is a prefix
    product = (third * second.conj()).sum()
    offset += float(product.angle()) / (2 * math.pi * period) / 2  # the mean of two estimates
    noise = float(power(third - second * product / product.abs().clamp_min(1e-300)).mean()) / 2
    return strongest + OVERSAMPLING * (first - reach), offset, symbols(start, burst.length), noise


def find_bursts(chunks: Iterable[Tensor], burst: Burst) -> Iterator[list[Arrival]]:
    """The bursts in a matched-filtered stream at two samples a symbol, a list for each stretch of it."""
    period, whole = OVERSAMPLING * burst.period, OVERSAMPLING * burst.length
    before, size = 4 * period, max(1 << 17, whole)
    for start, window, real in windows(chunks, size, before, round(1.03 * whole) + 6 * period):
        quality, product = repetition(
            window[: size + 2 * before + PERIODS * period], period, (PERIODS - 1) * period
        )
        arrivals = []
        for near in find_peaks(quality.numpy(), _REPEATS, distance=PERIODS * period)[0].tolist():
            found = (
                measure(window, near, float(product[near].angle()) / (2 * math.pi), burst)
                if before <= near < before + size
                else None
            )
            if found is None:
                continue
            place, offset, symbols, noise = found
            received = float(
                power(symbols[burst.period : PERIODS * burst.period].to(torch.complex128)).mean()
            )
            signal = max(received - noise, 0.01 * received, 1e-70)
            arrivals.append(
                Arrival(
                    (start + place - before) / (OVERSAMPLING * burst.symbol_rate),
                    offset * burst.symbol_rate,
                    math.sqrt(signal),
                    burst.blocks(symbols / math.sqrt(signal)),
                    max(noise / signal, _LEAST_NOISE),
                    place + whole > before + real,
                )
            )
        yield arrivals
