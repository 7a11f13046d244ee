"""Telling a constant codeword that was sent from samples that merely hold still.

Every linear code has the all-zero word, and many have the all-one word. Constant samples decode to them with great
confidence, so their parity checks prove nothing. The frame's known symbols decide instead.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fft import fft, ifft

from unfold.amp.conjugate_gradients import conjugate_gradients
from unfold.core.records import Decoded
from unfold.core.tensors import energy, on_host, power
from unfold.equalizers.equalizer import Equalizer
from unfold.kernels.dispatch import fused

_RIDGE = 0.02
_STEPS = 6


@fused()
def _advantage(samples: Tensor, gain: Tensor, sent: Tensor, constant: Tensor) -> Tensor:
    """How much better `sent` fits than `constant`, less half of what it should gain if it was sent."""
    expected = energy(gain * (sent - constant))
    return energy(samples - gain * constant) - energy(samples - gain * sent) - expected / 2


def _fitted_gains(samples: Tensor, sent: Tensor, taps: int) -> Tensor:
    """The gains of so many `taps`, by ridge regression on the spectra of single-carrier blocks.

    An equalizer's own are often poor where the data are constant.
    """
    length = samples.shape[-1]

    def adjoint(spectrum: Tensor) -> Tensor:
        return ifft(spectrum, norm="forward")[..., :taps]

    def normal(values: Tensor) -> Tensor:
        return adjoint(power(sent) * fft(values, length)) + _RIDGE * values

    fit = conjugate_gradients(normal, adjoint(sent.conj() * samples), _STEPS, floor=1e-20)
    return fft(fit.solution, length)


def _shows_known_symbols(equalizer: Equalizer, state: Any, codeword: Tensor) -> Tensor:
    """Whether, through fitted taps, the frame of `codeword` explains the samples better than its mean does.

    That must hold at one antenna, and the reverse at none.
    """
    samples = equalizer.block_samples(state)
    frames, blocks, length = len(samples), *samples.shape[-2:]
    samples = samples.reshape(frames, -1, blocks, length)
    sent = equalizer.layout.modulate(codeword).reshape(frames, 1, blocks, length)
    constant = sent.mean(-1, keepdim=True).expand(sent.shape)
    if equalizer.layout.kind == "blocks":
        peak = samples.abs().amax((2, 3), keepdim=True)
        samples = samples / torch.where(peak > 0, peak, 1)
        samples, sent, constant = (fft(each, norm="ortho") for each in (samples, sent, constant))
        gain = _fitted_gains(samples, sent, state.taps.shape[-1])
    else:
        gain = equalizer.subcarrier_gains(state).reshape(samples.shape)
    advantage = _advantage(samples, gain, sent, constant).sum((2, 3))
    return (advantage.amin(1) >= 0) & (advantage.amax(1) > 0)


def without_false_success(equalizer: Equalizer, state: Any, decoded: Decoded) -> Decoded:
    """`decoded`, in which a constant word is a success only if the samples show the known symbols around it."""
    layout = equalizer.layout
    llr = decoded.codeword_llr.detach()
    has_block_taps = state.taps is not None and state.taps.shape[:-1] == state.observation.samples.shape[:-1]
    if not has_block_taps or layout.kind == "grid" or layout.precoder is not None or llr.shape[1] != layout.n:
        return decoded
    varies = llr.amin(1) * llr.amax(1) < 0
    if on_host(llr) and (varies | ~decoded.success).all():
        return decoded
    with torch.no_grad():
        credible = varies | _shows_known_symbols(equalizer, state, (llr < 0).to(torch.int8))
    words = None if decoded.word_success is None else decoded.word_success & credible[:, None]
    return decoded.replace(success=decoded.success & credible, word_success=words)
