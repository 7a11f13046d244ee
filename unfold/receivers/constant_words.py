"""Telling a constant codeword that was sent from samples that merely hold still.

Every linear code has the all-zero word, and many have the all-one word. Constant samples decode to them with great
confidence, so their parity checks prove nothing. The frame's known symbols decide instead.
"""

from typing import Any

import torch
from torch import Tensor

from unfold.core.records import Decoded
from unfold.core.tensors import energy, on_host
from unfold.equalizers.equalizer import Equalizer
from unfold.equalizers.single_carrier.blocks import spectrum_of
from unfold.equalizers.single_carrier.doppler import DopplerCompensated
from unfold.equalizers.single_carrier.start import ridge_taps
from unfold.equalizers.universal.blind import level_of
from unfold.equalizers.universal.own_blocks import OwnBlocksEP
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import fused
from unfold.links.single_carrier import BlockLayout


@fused()
def _advantage(samples: Tensor, gain: Tensor, sent: Tensor, constant: Tensor) -> Tensor:
    """How much better `sent` fits than `constant`, less half of what it should gain if it was sent."""
    expected = energy(gain * (sent - constant))
    return energy(samples - gain * constant) - energy(samples - gain * sent) - expected / 2


def _least_squares(samples: Tensor, sent: Tensor, length: int) -> Tensor:
    """Taps for single-carrier blocks. An equalizer's own are often poor where the data are constant."""
    rows = samples.flatten(0, 2)
    one = rows.real.new_ones(1)
    blocks = sent.expand(samples.shape).flatten(0, 2)
    return ridge_taps(rows, blocks, one, rows.real.new_full((length,), 0.02), one)[0]


def _shows_known_symbols(equalizer: Equalizer, state: Any, codeword: Tensor) -> Tensor:
    """Whether, through fitted taps, the frame of `codeword` explains the samples better than its mean does.

    That must hold at one antenna, and the reverse at none.
    """
    if isinstance(equalizer, DopplerCompensated):
        return _shows_known_symbols(equalizer.inner, equalizer.corrected(state, state.offset), codeword)
    samples = state.observation.samples
    sent = equalizer.layout.modulate(codeword).reshape(len(samples), 1, *samples.shape[-2:])
    if isinstance(equalizer, OwnBlocksEP):
        samples = equalizer.by_antenna(samples)
    samples = samples.reshape(len(samples), -1, *samples.shape[-2:])
    constant = sent.mean(-1, keepdim=True).expand(sent.shape)
    taps = state.taps
    if type(equalizer.layout) is not FrameLayout:
        samples = samples / level_of(samples)
        taps = _least_squares(samples, sent, taps.shape[-1])
        samples, sent, constant = map(spectrum_of, (samples, sent, constant))
    gain = torch.fft.fft(taps, samples.shape[-1]).reshape(samples.shape)
    advantage = _advantage(samples, gain, sent, constant).sum((2, 3))
    return (advantage.amin(1) >= 0) & (advantage.amax(1) > 0)


def without_false_success(equalizer: Equalizer, state: Any, decoded: Decoded) -> Decoded:
    """`decoded`, in which a constant word is a success only if the samples show the known symbols around it."""
    layout = equalizer.layout
    has_blocks = (
        type(layout) is FrameLayout or isinstance(layout, BlockLayout) or isinstance(equalizer, OwnBlocksEP)
    )
    if not has_blocks or state.taps is None or state.taps.shape[:-1] != state.observation.samples.shape[:-1]:
        return decoded
    llr = decoded.codeword_llr.detach()
    varies = llr.amin(1) * llr.amax(1) < 0
    if on_host(llr) and (varies | ~decoded.success).all():
        return decoded
    with torch.no_grad():
        credible = varies | _shows_known_symbols(equalizer, state, (llr < 0).to(torch.int8))
    words = None if decoded.word_success is None else decoded.word_success & credible[:, None]
    return decoded.replace(success=decoded.success & credible, word_success=words)
