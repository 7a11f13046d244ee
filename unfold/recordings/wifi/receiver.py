"""Finding 802.11a/g frames in a stream of samples, and decoding them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import find_peaks
from torch import Tensor

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.convolutional import ConvolutionalCode
from unfold.core.checks import Iterations, Natural, checked
from unfold.core.records import Decoded
from unfold.core.tensors import phasor, power
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.estimators.oscillators import DriftingOscillator
from unfold.kernels.dispatch import Backend
from unfold.receivers.turbo import TurboReceiver
from unfold.recordings.streams import repetition, windows
from unfold.standards.wifi import format as wifi

_EARLY = 4  # the DFT window starts this many samples into the prefix, counted back from the strongest path
_REPEATS = 0.35  # the training symbols repeat this well at an SNR of -2.7 dB
_CLOCK_ERROR = (
    2e-5  # the deviation of the sample clock's relative error; the standard allows 20 ppm at each end
)
_PHASE_STEP = 0.01  # the deviation of the oscillators' phase from one OFDM symbol to the next, in radians
_LONGEST = 128 + 80 * (2 + wifi.SIGNAL_RATE.symbols(4095))


@dataclass(frozen=True)
class Frame:
    """`start` is the sample at which the first long training symbol begins. `payload` ends with its CRC."""

    start: int
    mbps: int
    length: int
    crc_ok: bool
    payload: bytes
    snr_db: float
    offset_hz: float
    turbo_iterations: int
    taps: Tensor


@dataclass(frozen=True)
class Skipped:
    """A preamble without a frame to report, and why."""

    start: int
    reason: Literal["not 802.11a/g", "cut off", "unreadable header"]


class _FieldDecoder(BCJRDecoder):
    """Knows that the six bits from `tail` on are zero, and calls a result a success if `accept` does."""

    def __init__(
        self,
        code: ConvolutionalCode,
        tail: int,
        accept: Callable[[Tensor], bool],
        rule: Literal["log-map", "max-log"],
    ) -> None:
        super().__init__(code, rule=rule)
        self.tail, self.accept = tail, accept

    def decode(self, llr: Tensor, prior: Tensor | None = None) -> Decoded:
        prior = llr.new_zeros(len(llr), self.code.k)
        prior[:, self.tail : self.tail + wifi.TAIL_BITS] = 1e4
        decoded = super().decode(llr, prior)
        return decoded.replace(success=torch.tensor([self.accept(bits) for bits in decoded.bits]))


def _spectra(samples: Tensor, start: int, offset: float, count: int) -> Tensor:
    """The used subcarriers of the two training symbols and of `count` more, [2 + count, 52]."""
    starts = wifi.symbol_starts(count) - _EARLY
    places = starts[:, None] + torch.arange(64)
    turned = samples[start + places] * phasor(-2 * math.pi * (places.double() * offset).frac().float())
    return torch.fft.fft(turned, norm="ortho")[:, wifi.CARRIERS]


def _impulse_response(gains: Tensor) -> Tensor:
    """The taps of the prefix and of the three samples before it, from the 52 subcarriers' gains."""
    spectrum = gains.new_zeros(64)
    spectrum[wifi.CARRIERS] = gains
    return torch.fft.ifft(spectrum).roll(3)[:20] * (64 / 52)


def _preambles(window: Tensor) -> Iterator[tuple[int, float]]:
    """Each long training field's start, and the carrier offset in cycles a sample.

    The field repeats after 64 samples, which says where to look and gives the offset up to whole
    subcarriers. The short training field is not needed: a squelch or a gain control often cuts it off.
    """
    spectrum = torch.zeros(64, dtype=torch.complex128)
    spectrum[wifi.CARRIERS] = torch.from_numpy(wifi.LONG_TRAINING).to(torch.complex128)
    symbol = torch.fft.ifft(spectrum, norm="ortho") / math.sqrt(52)
    training = torch.cat([symbol[32:], symbol, symbol]) / math.sqrt(2.5)
    times = torch.arange(160, dtype=torch.float64) / 64
    shifted = training * phasor(2 * math.pi * torch.arange(-1, 2)[:, None] * times)  # by whole subcarriers
    quality, product = repetition(window, 64, 88)
    for near in find_peaks(quality[100:-500].numpy(), _REPEATS, distance=100)[0].tolist():
        # Each place has its own offset: at a wrong one, the field matches better a symbol early than where it is.
        rows = window[near : near + 600].to(torch.complex128).unfold(0, 160, 1)
        turns = product[near + 8 : near + 8 + len(rows)].angle()
        match = power((rows * phasor(-turns[:, None] * times)) @ shifted.mH)
        best, whole = divmod(int(match.argmax()), len(shifted))
        first, second = rows[best, 32:].view(2, 64)
        repeats = (second * first.conj()).sum().abs() > _REPEATS * first.norm() * second.norm()
        # Noise alone matches to 0.006, and one path to all but 1. 802.11n's single training symbols match
        # too, but do not repeat.
        # The field also half matches a symbol early, so the last places serve only to outdo that.
        if best <= 360 and repeats and match[best, whole] > 0.12 * power(rows[best]).sum():
            yield near + best + 32, (float(turns[best]) / (2 * math.pi) + whole - 1) / 64


class WifiReceiver:
    """Finds frames, and gives each field to the joint grid receiver, which iterates until the CRC holds.

    With `layers` of 0 the channel and the phase come from the training symbols and the pilots alone.
    """

    @checked
    def __init__(
        self,
        layers: Natural = 2,
        turbo_iterations: Iterations = 6,
        rule: Literal["log-map", "max-log"] = "log-map",
        backend: Backend = "auto",
    ) -> None:
        self.layers, self.turbo_iterations, self.rule, self.backend = layers, turbo_iterations, rule, backend

    def _decode(
        self,
        spectra: Tensor,
        known: NDArray[np.complex128],
        rate: wifi.Rate,
        symbols: int,
        tail: int,
        accept: Callable[[Tensor], bool],
    ) -> Decoded:
        code, grid = wifi.field_code(rate, symbols), wifi.field_grid(rate, symbols, known)
        times = wifi.symbol_starts(len(known) - 2) - 32.0
        oscillator = DriftingOscillator(grid, times, _PHASE_STEP, _CLOCK_ERROR)
        equalizer = JointEqualizer(
            grid.layout(code), layers=self.layers, max_doppler=0.0, oscillator=oscillator
        )
        decoder = _FieldDecoder(code, tail, accept, self.rule)
        receiver = TurboReceiver(
            equalizer, decoder, self.turbo_iterations, tolerance=1e-5, feedback_mix=1.0, backend=self.backend
        )
        return receiver(spectra[None, None])

    def _frame(self, window: Tensor, start: int, offset: float, real: int, origin: int) -> Frame | Skipped:
        head = _spectra(window, start, offset, 3).to(torch.complex128)
        received, noise = float(power(head[:2]).mean()), float(power(head[0] - head[1]).mean()) / 2
        signal = max(received - noise, 0.05 * received)

        known = wifi.known_symbols(3)
        bits = self._decode(
            head[:3],
            known[:3],
            wifi.SIGNAL_RATE,
            1,
            18,
            lambda bits: bool(wifi.parse_signal(bits.tolist())),
        ).bits
        if start + 208 > real + _EARLY:
            return Skipped(origin + start, "cut off")
        if (header := wifi.parse_signal(bits[0].tolist())) is None:
            return Skipped(origin + start, "unreadable header")
        rate, length = header
        symbols = rate.symbols(length)
        # 802.11n and later announce 6 Mb/s, then turn the BPSK of one of the next two symbols by 90°.
        squares = (
            (head[2:] * (head[:2] * torch.from_numpy(known[:2])).sum(0).conj())[:, wifi.DATA_CARRIERS]
            .square()
            .sum(1)
        )
        turned = (squares[1 : 1 + symbols] * squares[0].conj()).real < -0.25 * power(squares[0])
        if rate.mbps == 6 and turned.any():
            return Skipped(origin + start, "not 802.11a/g")
        if start + 208 + 80 * symbols > real + _EARLY:
            return Skipped(origin + start, "cut off")

        known, tail = wifi.known_symbols(1 + symbols), wifi.SERVICE_BITS + 8 * length
        known[2] = wifi.signal_symbol(bits[0])
        spectra = _spectra(window, start, offset, 1 + symbols)
        decoded = self._decode(
            spectra, known, rate, symbols, tail, lambda bits: wifi.crc_holds(wifi.payload(bits, length))
        )
        # 802.11ax and later repeat the header's symbol.
        first, again = head[2:4, wifi.DATA_CARRIERS]
        repeated = abs(torch.vdot(first, again)) > 0.75 * signal / received * first.norm() * again.norm()
        if rate.mbps == 6 and repeated and not decoded.success:
            return Skipped(origin + start, "not 802.11a/g")
        assert decoded.taps is not None and decoded.turbo_iterations is not None
        return Frame(
            origin + start,
            rate.mbps,
            length,
            bool(decoded.success),
            wifi.payload(decoded.bits[0], length),
            10 * math.log10(signal / max(noise, 1e-10 * signal)),
            offset * wifi.SAMPLE_RATE,
            int(decoded.turbo_iterations),
            _impulse_response(decoded.taps[0, 0, 0, 0] / math.sqrt(signal)),
        )

    @torch.no_grad()
    def receive(self, chunks: Iterable[Tensor]) -> Iterator[Frame | Skipped]:
        """What a stream at 20 MS/s holds, in order."""
        size, before, busy_until = 1 << 18, 1024, -1
        for first, window, real in windows(chunks, size, before, _LONGEST + 1024):
            window = window.clone()
            present = window[max(0, before - first) : before + real]
            present -= (
                present.mean()
            )  # a radio's constant repeats too, and an offset moves it onto a subcarrier
            for start, offset in _preambles(window[: before + min(size, real) + 1024]):
                if before <= start < before + size and first + start - before > busy_until:
                    found = self._frame(window, start, offset, before + real, first - before)
                    busy_until = found.start + 128
                    if isinstance(found, Frame) and found.crc_ok:
                        busy_until += 8 * 20 * found.length // found.mbps
                    yield found
