"""Finding a slot's timing and carrier offset from its DMRS. Samples are [antennas, time]."""

import math

import torch
from scipy import fft, special
from torch import Tensor

from unfold.core.tensors import phasor, power
from unfold.standards.nr.waveform import Waveform

_FALSE_ALARMS = 1e-4  # in a search
_ENOUGH = 0.6  # of the pilots' energy in one path: a grant of a few pilots can show no more


class DMRSSearch:
    def __init__(self, waveform: Waveform) -> None:
        self.waveform, self.rows = waveform, waveform.slot.dmrs_symbols
        self.pilots = torch.from_numpy(waveform.slot.grid.pilots).to(torch.complex64)
        self.templates = waveform.useful_parts(self.pilots)[:, self.rows]

    def best_start(self, samples: Tensor, count: int) -> int:
        """Which of the first `count` places fits best as the start of the slot's strongest path.

        Each correlation is divided by the energy in the grant's band, so that a louder neighbour does not win.
        """
        wave, length = self.waveform, fft.next_fast_len(samples.shape[1])
        spectrum, bins = torch.fft.fft(samples, length), torch.fft.fftfreq(length) * wave.size
        inside = (bins >= wave.bins[0] - 0.5) & (bins <= wave.bins[-1] + 0.5)
        running = torch.nn.functional.pad(power(torch.fft.ifft(spectrum * inside)).double().cumsum(1), (1, 0))
        energy = running[:, wave.size :] - running[:, : -wave.size]
        energy = energy + 1e-6 * energy.amax(1, keepdim=True) + 1e-100
        score = torch.zeros(count, dtype=torch.float64)
        for first, templates in zip(wave.starts[self.rows].tolist(), self.templates.unbind(1), strict=True):
            for template in templates:
                fit = torch.fft.ifft(spectrum * torch.fft.fft(template, length).conj())[
                    :, first : first + count
                ]
                score += (power(fit) / energy[:, first : first + count]).sum(0)
        return int(score.argmax())

    def _paths(self, samples: Tensor) -> Tensor:
        """The path at the slot's start, [antennas, streams, DMRS symbols]. Without a DMRS its power averages 1."""
        matched = (self.waveform.demodulate(samples)[:, None] * self.pilots.conj())[:, :, self.rows]
        return matched.sum(-1) / power(matched).sum(-1).clamp_min(1e-30).sqrt()

    def holds_dmrs(self, samples: Tensor, count: int) -> bool:
        """Whether the slot at the start of `samples`, the best of `count` places, fits better than chance allows."""
        wave, paths = self.waveform, self._paths(samples)
        terms, places = max(1, int((paths != 0).sum())), count * len(wave.bins) / wave.size
        most = terms * int((self.pilots[0, self.rows[0]] != 0).sum())
        return float(power(paths).sum()) > min(
            special.gammainccinv(terms, _FALSE_ALARMS / places), _ENOUGH * most
        )

    def _prefix_offset(self, samples: Tensor) -> float:
        wave = self.waveform
        sent = torch.from_numpy(wave.slot.grid.used.any((0, 2)))
        places = (wave.starts[sent, None] - 1 - torch.arange(wave.prefix)).flatten()
        samples = samples - samples.mean(1, keepdim=True)
        turn = (samples[:, places + wave.size] * samples[:, places].conj()).sum().angle()
        return float(turn) / (2 * math.pi) * wave.slot.spacing_hz

    def offsets(self, samples: Tensor, expected: float) -> list[float]:
        """The carrier offsets to try, in Hz, within half a subcarrier spacing.

        The DMRS symbols' phases are exact but ambiguous. The prefixes, and the `expected` one, choose among them.
        """
        wave, guesses = self.waveform, [expected, self._prefix_offset(samples)]
        if len(self.rows) > wave.slot.dmrs_length:
            grid = torch.linspace(-0.5, 0.5, 4001) * wave.slot.spacing_hz
            waves = phasor(-2 * math.pi / wave.rate * torch.outer(wave.starts[self.rows].float(), grid))
            fit = power(self._paths(samples) @ waves).sum((0, 1))
            peaks = grid[(fit >= torch.maximum(fit.roll(1), fit.roll(-1))) & (fit >= 0.6 * fit.max())]
            guesses = [float(peaks[(peaks - guess).abs().argmin()]) for guess in guesses]
        return list(dict.fromkeys(guesses))
