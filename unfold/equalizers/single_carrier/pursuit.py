"""Matching pursuit and the frequency-domain MMSE turbo equalizer."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.amp.expectation_propagation import maximum_ratio
from unfold.core.checks import Iterations, Taps, checked
from unfold.core.errors import SettingError
from unfold.core.learnables import Gain
from unfold.core.records import Feedback, Record
from unfold.core.stack import LayerStack, Unrolling, for_turn
from unfold.core.tensors import add_scaled, power
from unfold.equalizers.linear import matched_filter
from unfold.equalizers.samples import UnknownNoise
from unfold.equalizers.single_carrier.blocks import (
    BlockState,
    Detected,
    SingleCarrierEqualizer,
    block_of,
    pooled,
    soft_blocks,
    spectrum_of,
    unexplained_power,
)
from unfold.frames.layout import FrameLayout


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
        place = pooled(power(old.residual).masked_fill(old.chosen, -1), antennas).argmax(1, keepdim=True)
        value = old.residual.gather(1, place) * (self.step() / correlation[:, :1].real.clamp_min(1e-12))
        lags = torch.arange(old.taps.shape[1], device=place.device) - place
        residual = old.residual - correlation.gather(1, lags % correlation.shape[1]) * value
        return Pursuit(old.taps + (lags == 0) * value, residual, old.chosen | (lags == 0))


class MMSEFilter(nn.Module):
    """D = H*/(|H|² + σ²), then soft cancellation: (17) to (23) of the underwater paper.

    Gives samples = gain·symbol + error, with each error's variance. `zero_forcing` drops σ² from D. The antennas,
    combined by their precisions, act as one whose noise has unit variance.
    """

    def __init__(self, zero_forcing: bool = False) -> None:
        super().__init__()
        self.zero_forcing = zero_forcing
        self.ridge = Gain("variance")
        self.noise = Gain("variance")
        self.interference = Gain("variance")

    def forward(
        self, y: Tensor, h: Tensor, block: Tensor, variances: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        matched, strength = maximum_ratio(y - h * spectrum_of(block), h, noise)
        weight = 1 / (strength + (1e-12 if self.zero_forcing else self.ridge()))
        gain = (strength * weight).mean(-1, keepdim=True)
        samples = add_scaled(block_of(matched * weight), block, gain)
        leakage = power(torch.fft.ifft(strength * weight - gain))
        interference = torch.fft.irfft(
            torch.fft.rfft(leakage) * torch.fft.rfft(variances), y.shape[-1]
        ).clamp_min(0)
        passed = (strength * weight * weight).mean(-1, keepdim=True) * self.noise()
        return samples, gain, interference * self.interference() + passed + 1e-20


class PursuitEqualizer(SingleCarrierEqualizer):
    """Estimates a few taps of each single-carrier block by matching pursuit, then equalizes in the frequency domain.

    Its samples are in the time domain, [frames, blocks, length] or [frames, antennas, blocks, length].

    Args:
        layout: that of a single-carrier link, or of a `BlockFormat`.
        taps: the length of the response, in symbols.
        layers: how many of those taps it picks, one a layer.
        genie: whether it is told the taps instead.
        zero_forcing: whether the filter leaves out the noise variance, and is not the MMSE one.
        unrolling: which layers have parameters of their own.
        measure_noise: whether the taps that the pursuit leaves out, and all else that it cannot explain, count as
            noise. A genie ignores it.
        normalize: whether each antenna is first scaled to unit power, for samples of any scale.
    """

    is_bound = False

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        taps: Taps,
        *,
        layers: Iterations = 6,
        genie: bool = False,
        zero_forcing: bool = False,
        unrolling: Unrolling = Unrolling(),
        measure_noise: bool = True,
        normalize: bool = False,
    ) -> None:
        super().__init__(layout, normalize)
        if layers > taps and not genie:
            raise SettingError("layers", f"cannot pick {layers} of {taps} taps")
        self.length = taps
        self.genie = genie
        self.measure_noise = measure_noise and not genie
        self.stack = LayerStack(PursuitLayer, layers, unrolling, warm_start=False)
        self.filters = nn.ModuleList(MMSEFilter(zero_forcing) for _ in range(unrolling.passes))

    def pursue(self, y: Tensor, x: Tensor, turn: int, antennas: int = 1) -> Tensor:
        """The taps [rows, taps] that the pursuit finds.

        Args:
            y: the samples' unitary DFT, [rows, block length].
            x: that of the soft symbols, in the same shape.
            turn: the turbo iteration whose layers it uses, counted from 0.
            antennas: each run of so many rows picks the same taps.
        """
        residual, correlation = (
            pooled(each.unflatten(0, (-1, antennas)), self.sharing).flatten(0, 1)
            for each in (matched_filter(y, x, self.length), torch.fft.ifft(power(x), norm="forward"))
        )
        pursuit = Pursuit(torch.zeros_like(residual), residual, torch.zeros_like(residual, dtype=torch.bool))
        for index in range(self.stack.depth):
            pursuit = self.stack.layer(turn, index)(pursuit, correlation, antennas)
        return pursuit.taps

    def _estimate(self, y: Tensor, x: Tensor, turn: int) -> Tensor:
        taps = self.pursue(y.flatten(0, 1), x.expand(y.shape).flatten(0, 1), turn, y.shape[1])
        return taps.unflatten(0, (-1, y.shape[1]))

    def final_taps(self, state: BlockState, codeword: Tensor) -> Tensor | None:
        if self.genie:
            return None
        y = spectrum_of(self._samples(state))
        x = spectrum_of(self._decoded_blocks(codeword))
        return self._users_taps(state, self._estimate(y, x, len(self.stack.passes)))

    def advice(self) -> str:
        keys = ["receiver.measure_noise=true"] * (not self.measure_noise and not self.genie)
        keys += [f"receiver.layers={min(self.length, 4 * self.stack.depth)}"] * (
            self.stack.depth < self.length
        )
        return ", ".join([*keys, "or receiver=ep"])

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        prior, belief = self.grids(feedback)
        y = spectrum_of(self._samples(state))
        noise = self._least_noise(state)
        block, variances = soft_blocks(self.layout, prior)
        if self.genie:
            taps = self._tap_rows(state)
        else:
            decided, errors = (block, variances) if belief is prior else soft_blocks(self.layout, belief)
            x = spectrum_of(decided)
            taps = self._estimate(y, x, turn)
            if self.measure_noise or isinstance(state.observation, UnknownNoise):
                noise = noise.maximum(unexplained_power(y, x, errors, taps, self.stack.depth, self.sharing))
        h = torch.fft.fft(taps, self.layout.length)
        samples, gain, variance = for_turn(self.filters, turn)(y, h, block, variances, noise)
        weight = gain / variance
        return self._demapped(state, prior, Detected(samples * weight, gain * weight), taps, noise)
