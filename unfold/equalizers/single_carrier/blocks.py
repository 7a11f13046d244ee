"""What the single-carrier equalizers share. X and Y are unitary DFTs of a block; H = Φh, so Y = X·H + noise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import scale
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise, has_diverged, true_taps
from unfold.equalizers.known_symbols import KnownSymbols, misfit, refit
from unfold.equalizers.single_carrier.antennas import antenna_rows, like_samples, over_antennas, to_antennas
from unfold.kernels.dispatch import fused
from unfold.links.single_carrier import BlockLayout
from unfold.modulation.sums import symbol_posterior
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior

_FINAL_ROUNDS, _FINAL_LAYERS = 3, 2


def spectrum_of(block: Tensor) -> Tensor:
    return torch.fft.fft(block, norm="ortho")


def block_of(spectrum: Tensor) -> Tensor:
    return torch.fft.ifft(spectrum, norm="ortho")


def soft_block(
    layout: BlockLayout, llr: Tensor, linear: Tensor | None = None, precision: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Posterior means of whole blocks [rows, length], and the data symbols' variances [rows, symbols].

    `linear` and `precision` describe what was seen of the data symbols; without them only `llr` counts.
    """
    if linear is None or precision is None:
        precision = llr.new_zeros(len(llr), 1)
        linear = torch.complex(precision, precision).expand(-1, layout.symbols)
    mean, variance = symbol_posterior(linear, precision, llr, layout.constellation.levels)
    return layout.fill(mean), variance


def block_variance(layout: BlockLayout, variances: Tensor) -> Tensor:
    """The mean variance over a whole block, known symbols included, [rows, 1]."""
    return _mean_over(variances, layout.length)


@fused()
def _mean_over(values: Tensor, count: int) -> Tensor:
    return values.sum(-1, keepdim=True) / count


@fused()
def _measured_noise(noise: Tensor, surprise: Tensor, least: Tensor) -> Tensor:
    """A surprise that is not a number gives the most."""
    new = noise * surprise
    return torch.maximum(least, torch.where(new < 1, new, 1.0))


def block_doubt(layout: BlockLayout, variances: Tensor) -> Tensor:
    """The variance of every symbol of a block, [rows, length]."""
    return variances.new_zeros(len(variances), layout.length).index_copy(1, layout.data_places, variances)


def decoded_blocks(layout: BlockLayout, observation: Observation, codeword: Tensor) -> KnownSymbols:
    samples, symbols = (
        spectrum_of(antenna_rows(each)) for each in (observation.samples, layout.modulate(codeword))
    )
    return KnownSymbols(samples, block_noise(observation), to_antennas(symbols, samples))


@dataclass(frozen=True)
class Blocks(Record):
    """What one pass knows. `llr` has a row for each block, and the rest one for each block and antenna."""

    spectrum: Tensor  # Y, [rows, M]
    noise: Tensor  # [rows, 1]
    llr: Tensor  # the data bits' priors, [rows, bits per symbol, symbols]

    @property
    def antennas(self) -> int:
        return self.spectrum.shape[0] // self.llr.shape[0]


@dataclass(frozen=True)
class BlockMessages(Record):
    """The variables that every single-carrier layer has."""

    taps: Tensor  # ĥ, [rows, L]
    tap_variance: Tensor  # Σνʰ, which is the variance of each H, [rows, 1]
    linear: Tensor  # q̂/ν^q of the data symbols, [rows, symbols]
    precision: Tensor  # 1/ν^q, [rows, 1]
    belief: Tensor | None  # the prior's
    surprise: Tensor | None = field(
        default=None, kw_only=True
    )  # the residual's power over the model's, [rows, 1]


@dataclass(frozen=True)
class BlockState(EqualizerState):
    messages: BlockMessages | None  # with rows as [frames, blocks]
    noise: Tensor | None = field(default=None, kw_only=True)  # as last measured, [frames, blocks, 1]


def denoise_taps(
    prior: TapPrior, estimate: Tensor, variance: Tensor, belief: Tensor | None, antennas: int = 1
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The taps, the sum of their variances, and the prior's next belief. Antennas share a mixture's states."""
    if antennas > 1 and isinstance(prior, GaussianMixturePrior):
        taps, variances = prior.shared(estimate, variance, belief, antennas)
    else:
        taps, variances = prior(estimate, variance, belief)
    return taps, variances.sum(-1, keepdim=True), prior.update(estimate, variance, belief)


def _afresh(messages: Any, cold: Any, diverged: Tensor, given: Blocks) -> Any:
    """`cold` for the blocks in which any antenna's estimate has diverged."""
    if given.antennas == 1:
        return messages.unless(diverged, cold)
    new, old = (each.map(lambda rows: rows.unflatten(0, (len(given.llr), -1))) for each in (messages, cold))
    return new.unless(over_antennas(diverged, given.llr) > 0, old).map(lambda rows: rows.flatten(0, 1))


class BlockEqualizer(Equalizer):
    """Runs a stack of layers on single-carrier blocks. Without a prior it is a genie that is told the taps.

    With `measure_noise`, each layer multiplies the noise variance by its `surprise` (MacKay's update), so that
    what the model leaves out counts as noise. It never falls below the observation's.
    """

    layout: BlockLayout
    combines = True

    def __init__(
        self,
        layout: BlockLayout,
        prior: TapPrior | None,
        make_layer: Callable[[], nn.Module],
        layers: int,
        warm_start: bool,
        unrolling: Unrolling,
        measure_noise: bool = False,
        primed: bool = False,
    ) -> None:
        super().__init__(layout)
        self.prior, self.genie, self.warm_start = prior, prior is None, warm_start
        self.stack = LayerStack(make_layer, layers, unrolling, warm_start, primed)
        self.measure_noise = measure_noise

    def cold_start(self, given: Blocks, common: BlockMessages) -> BlockMessages:
        """The messages before the first layer: the `common` ones, and the layer's own for the `given` blocks."""
        raise NotImplementedError

    def start(self, observation: Observation, truth: Sent | None) -> BlockState:
        return BlockState(observation, true_taps(truth) if self.genie else None, None)

    def _cold_messages(self, given: Blocks, state: BlockState) -> BlockMessages:
        rows, zero = len(given.noise), torch.zeros_like(given.noise)
        if self.prior is None:
            assert state.taps is not None
            taps, variance, belief = antenna_rows(state.taps), zero, None
        else:
            profile = self.prior.power_profile()
            taps, variance = given.spectrum.new_zeros(rows, len(profile)), zero + profile.sum()
            belief = self.prior.start(rows)
        linear = given.spectrum.new_zeros(len(given.llr), self.layout.symbols)
        return self.cold_start(given, BlockMessages(taps, variance, linear, zero[: len(linear)], belief))

    def layer_input(self, given: Blocks, messages: BlockMessages, state: BlockState) -> Blocks:
        """What the next layer gets: `given`, which a subclass may change by the latest `messages` and `state`."""
        return given

    def final_taps(self, state: BlockState, codeword: Tensor) -> Tensor | None:
        if self.prior is None or state.taps is None:
            return None
        given, taps = decoded_blocks(self.layout, state.observation, codeword), antenna_rows(state.taps)
        belief, least = self.prior.start(len(taps)), given.noise
        for _ in range(_FINAL_ROUNDS):
            given = given.replace(noise=torch.maximum(least, 0.8 * misfit(given, taps)))
            last = refit(given, taps, self.prior, belief, _FINAL_LAYERS)
            taps, belief = last.taps, self.prior.update(last.estimate, last.estimate_variance, belief)
        return like_samples(taps, state.observation.samples)

    def forward(self, state: BlockState, feedback: Feedback, turn: int) -> tuple[Tensor, BlockState]:
        prior, belief = self.grids(feedback)
        samples = state.observation.samples
        given = Blocks(spectrum_of(antenna_rows(samples)), block_noise(state.observation), belief)
        cold = self._cold_messages(given, state)
        messages: Any = state.messages.map(lambda tensor: tensor.flatten(0, 1)) if state.messages else cold
        least, noise = given.noise, given.noise if state.noise is None else state.noise.flatten(0, 1)
        for index in range(self.stack.depth):
            seen = self.layer_input(given.replace(noise=noise), messages, state)
            messages = self.stack.layer(turn, index)(seen, messages, self.prior, self.layout)
            if self.measure_noise:
                noise = _measured_noise(noise, messages.surprise, least)
        messages = messages.replace(surprise=None)
        if not self.genie:  # a block that diverged says nothing in this pass, and starts afresh in the next
            messages = _afresh(messages, cold, has_diverged(messages.taps, given.spectrum), given)
        variance = 1 / messages.precision.clamp_min(1e-6)
        llr = self.layout.constellation.demap(scale(messages.linear, variance), variance, prior=prior)
        kept = messages.map(lambda rows: rows.unflatten(0, (len(samples), -1))) if self.warm_start else None
        return self.layout.from_grid(llr), state.replace(
            taps=like_samples(messages.taps, samples), messages=kept, noise=noise.view(len(samples), -1, 1)
        )
