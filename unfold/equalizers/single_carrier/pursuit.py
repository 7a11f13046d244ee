"""Matching pursuit and the frequency-domain MMSE turbo equalizer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.checks import Iterations, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Gain
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.core.tensors import add_scaled, energy, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise, true_taps
from unfold.equalizers.linear import matched_filter
from unfold.equalizers.single_carrier.antennas import (
    antenna_rows,
    combined,
    like_samples,
    over_antennas,
    to_antennas,
)
from unfold.equalizers.single_carrier.blocks import (
    block_doubt,
    block_of,
    block_variance,
    decoded_blocks,
    soft_block,
    spectrum_of,
)
from unfold.links.single_carrier import BlockLayout


@dataclass(frozen=True)
class Pursuit(Record):
    taps: Tensor  # f̂, [rows, L]
    residual: Tensor  # v = Cᴴ(r − C·f̂), [rows, L]
    chosen: Tensor  # [rows, L]


class PursuitLayer(nn.Module):
    """Adds the tap, of those not yet chosen, that lowers the squared error most: (27) of the underwater paper."""

    def __init__(self) -> None:
        super().__init__()
        self.step = Gain("damping")

    def forward(self, old: Pursuit, correlation: Tensor, antennas: int = 1) -> Pursuit:
        """The pursuit with one more tap.

        Args:
            old: the taps so far, the matched filter of their residual, and which are chosen, [rows, taps] each.
            correlation: the soft block's periodic autocorrelation, from which A = CᴴC is made, [rows, block length].
            antennas: each run of so many rows picks the same tap.
        """
        gains = over_antennas(power(old.residual).masked_fill(old.chosen, -1), correlation[::antennas])
        place = to_antennas(gains.argmax(1, keepdim=True), correlation)
        value = old.residual.gather(1, place) * (self.step() / correlation[:, :1].real.clamp_min(1e-12))
        lags = torch.arange(old.taps.shape[1], device=place.device) - place
        residual = old.residual - correlation.gather(1, lags % correlation.shape[1]) * value
        return Pursuit(old.taps + (lags == 0) * value, residual, old.chosen | (lags == 0))


class MMSEFilter(nn.Module):
    """D = H*/(|H|² + σ²), then soft cancellation: (17) to (23) of the underwater paper.

    Gives samples = gain·symbol + error, with each error's variance. `zero_forcing` drops σ² from D.
    """

    def __init__(self, zero_forcing: bool = False) -> None:
        super().__init__()
        self.zero_forcing = zero_forcing
        self.ridge, self.noise, self.interference = Gain("variance"), Gain("variance"), Gain("variance")

    def forward(
        self, y: Tensor, h: Tensor, block: Tensor, variances: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        if y.shape[0] == block.shape[0]:
            matched, strength = h.conj() * (y - h * spectrum_of(block)), power(h)
        else:  # the antennas, combined by their precisions, act as one whose noise has unit variance
            matched, strength = combined(y, h, spectrum_of(block), 1 / noise)
            noise = torch.ones_like(strength[:, :1])
        weight = 1 / (strength + (1e-12 if self.zero_forcing else noise * self.ridge()))
        gain = (strength * weight).mean(-1, keepdim=True)
        samples = add_scaled(block_of(matched * weight), block, gain)
        leakage = power(torch.fft.ifft(strength * weight - gain))
        interference = torch.fft.irfft(
            torch.fft.rfft(leakage) * torch.fft.rfft(variances), y.shape[-1]
        ).clamp_min(0)
        passed = (strength * weight * weight).mean(-1, keepdim=True) * noise * self.noise()
        return samples, gain, interference * self.interference() + passed + 1e-20


class PursuitEqualizer(Equalizer):
    """Estimates a few taps of each single-carrier block by matching pursuit, then equalizes in the frequency domain.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a `SingleCarrierLink` or an `UnderwaterLink`.
        taps: the length of the response, in symbols.
        layers: how many of those taps it picks, one a layer.
        genie: whether it is told the taps instead.
        zero_forcing: whether the filter leaves out the noise variance, and is not the MMSE one.
        unrolling: which layers have parameters of their own.
        measure_noise: whether the taps that the pursuit leaves out, and all else that it cannot explain, count as
            noise. A genie ignores it.
    """

    layout: BlockLayout
    combines = True
    is_bound = False

    @checked
    def __init__(
        self,
        layout: BlockLayout,
        taps: Taps,
        *,
        layers: Iterations = 6,
        genie: bool = False,
        zero_forcing: bool = False,
        unrolling: Unrolling = Unrolling(),
        measure_noise: bool = True,
    ) -> None:
        super().__init__(layout)
        if layers > taps and not genie:
            raise SettingError("layers", f"cannot pick {layers} of {taps} taps")
        self.length, self.genie, self.measure_noise = taps, genie, measure_noise and not genie
        self.stack = LayerStack(PursuitLayer, layers, unrolling, warm_start=False)
        self.filters = nn.ModuleList(MMSEFilter(zero_forcing) for _ in range(unrolling.passes))

    def start(self, observation: Observation, truth: Sent | None) -> EqualizerState:
        return EqualizerState(observation, true_taps(truth) if self.genie else None)

    def pursue(self, y: Tensor, x: Tensor, turn: int, antennas: int = 1) -> Tensor:
        """The taps [rows, taps] that the pursuit finds.

        Args:
            y: the samples' unitary DFT, [rows, block length].
            x: that of the soft symbols, in the same shape.
            turn: the turbo iteration whose layers it uses, counted from 0.
            antennas: each run of so many rows picks the same taps.
        """
        residual = matched_filter(y, x, self.length)
        correlation = torch.fft.ifft(power(x), norm="forward")
        pursuit = Pursuit(torch.zeros_like(residual), residual, torch.zeros_like(residual, dtype=torch.bool))
        for index in range(self.stack.depth):
            pursuit = self.stack.layer(turn, index)(pursuit, correlation, antennas)
        return pursuit.taps

    def final_taps(self, state: EqualizerState, codeword: Tensor) -> Tensor | None:
        if self.genie:
            return None
        given = decoded_blocks(self.layout, state.observation, codeword)
        antennas = len(given.samples) // (len(codeword) * self.layout.blocks)
        taps = self.pursue(given.samples, given.symbols, len(self.stack.passes), antennas)
        return like_samples(taps, state.observation.samples)

    def advice(self) -> str:
        keys = ["receiver.measure_noise=true"] * (not self.measure_noise and not self.genie)
        more = [f"receiver.layers={min(self.length, 4 * self.stack.depth)}"] * (
            self.stack.depth < self.length
        )
        return ", ".join([*keys, *more, "or receiver=ep"])

    def _unexplained(self, y: Tensor, x: Tensor, taps: Tensor, doubt: Tensor) -> Tensor:
        """The residual's power beyond the share of the symbols' errors, and at least the error of the chosen taps."""
        size = y.shape[-1]
        residual = energy(torch.addcmul(y, x, torch.fft.fft(taps, size), value=-1)) / size
        beyond = residual - block_variance(self.layout, doubt) * energy(taps)
        return torch.maximum(beyond, residual * self.stack.depth / energy(x).clamp_min(1))

    def forward(self, state: EqualizerState, feedback: Feedback, turn: int) -> tuple[Tensor, EqualizerState]:
        layout, (prior, belief) = self.layout, self.grids(feedback)
        y, noise = spectrum_of(antenna_rows(state.observation.samples)), block_noise(state.observation)
        block, doubt = soft_block(layout, prior)
        if self.genie and state.taps is not None:
            taps = antenna_rows(state.taps)
        else:
            decided, spread = (block, doubt) if belief is prior else soft_block(layout, belief)
            x, spread = to_antennas(spectrum_of(decided), y), to_antennas(spread, y)
            taps = self.pursue(y, x, turn, y.shape[0] // block.shape[0])
            if self.measure_noise:
                noise = torch.maximum(noise, self._unexplained(y, x, taps, spread))
        variances = block_doubt(layout, doubt)
        samples, gain, variance = for_turn(self.filters, turn)(
            y, torch.fft.fft(taps, layout.length), block, variances, noise
        )
        llr = layout.constellation.demap(
            layout.data_part(samples), layout.data_part(variance), gain, prior=prior
        )
        return layout.from_grid(llr), state.replace(taps=like_samples(taps, state.observation.samples))
