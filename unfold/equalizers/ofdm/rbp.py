"""Relaxed belief propagation for joint channel estimation and detection in OFDM."""

import contextvars
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.core import limits
from unfold.core.checks import Fraction, Iterations, NonNegative, checked
from unfold.core.convergence import iterate
from unfold.core.heap import release_free_memory
from unfold.core.learnables import Damping, Gain, blend, blend_positive
from unfold.core.records import Feedback, Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import add_scaled, in_pieces, phasor, scale
from unfold.equalizers.equalizer import TINY, Equalizer, EqualizerState, block_noise
from unfold.equalizers.known_symbols import GAMPMessages, taps_settled, zero_start
from unfold.equalizers.ofdm.gamp import (
    Guard,
    Start,
    Subcarriers,
    decoded_taps,
    guard_floor,
    guard_precision,
    ofdm_advice,
    pilot_start,
)
from unfold.equalizers.ofdm.misfit import unexplained_noise
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import load_kernel, use_kernel
from unfold.modulation.sums import gain_score
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior


@dataclass(frozen=True)
class RBPMessages(Record):
    """Relaxed BP's variables, for one OFDM symbol a row."""

    edges: Tensor  # x̂ᵢⱼ, what tap j tells subcarrier i, [rows, N, L]
    gain: Tensor  # ẑᵢ = Σⱼ Φᵢⱼ·x̂ᵢⱼ, [rows, N]
    taps: Tensor  # x̂ⱼ, [rows, L]
    variance: Tensor  # μᶻ = Σμˣ, [rows, 1]


@dataclass(frozen=True)
class RBPState(EqualizerState):
    origin: GAMPMessages  # where each turbo iteration starts, with rows as [frames, blocks]


def update_edges(
    edges: Tensor,
    dft: Tensor,
    taps: Tensor,
    variances: Tensor,
    score: Tensor,
    precision: Tensor,
    damping: Tensor,
) -> tuple[Tensor, Tensor]:
    """Lines (R12) and (R2): x̂ᵢⱼ ← x̂ⱼ − μˣⱼ·(Φᵢⱼ*·ûᵢ + mᵢ·x̂ᵢⱼ), and the gains that these give."""
    own = add_scaled(dft.conj() * score[..., None], edges, precision[..., None])
    edges = blend(edges, taps[:, None] - variances[:, None] * own, damping)
    return edges, (dft * edges).sum(-1)


class RBPLayer(nn.Module):
    """One iteration of relaxed BP, Table 1 of the sparse-OFDM paper.

    With (ûᵢ, mᵢ) from GAMP's output step at (ẑᵢ, μᶻ), lines (R3) to (R7) reduce to ûᵢⱼ/μᵘᵢ = ûᵢ + mᵢ·Φᵢⱼ·x̂ᵢⱼ:

        μ^q = 1/Σmᵢ        q̂ⱼ = μ^q·Σᵢ (Φᵢⱼ*·ûᵢ + mᵢ·x̂ᵢⱼ)        (x̂, μˣ) = prior(q̂, μ^q)

    Args:
        damping: the weight of the new x̂ᵢⱼ and μᶻ; 1 is undamped.
        guard: mᵢ can be negative. `clip` holds each at 0.01/μᶻ or more; `floor` holds only their sum, at half of
            what the known bits give.
    """

    def __init__(self, damping: float = 1.0, guard: Guard = "clip") -> None:
        super().__init__()
        self.guard = guard
        self.edge_damping, self.variance_damping = Damping(damping), Damping(damping)
        self.onsager = Gain("onsager")
        self.gain_variance, self.tap_variance, self.step = (
            Gain("variance"),
            Gain("variance"),
            Gain("variance"),
        )

    def forward(
        self, given: Subcarriers, old: RBPMessages, dft: Tensor, prior: TapPrior, layout: FrameLayout
    ) -> RBPMessages:
        """The next messages, for one OFDM symbol a row.

        Args:
            given: the samples [rows, subcarriers], the noise variance and the bits' priors.
            old: the messages of the layer before.
            dft: Φ, with entries of unit modulus, [subcarriers, taps].
            prior: denoises the taps.
            layout: gives the constellation and the known bits.
        """
        variance = old.variance * self.gain_variance()
        score, precision = gain_score(
            given.samples, old.gain, variance, given.noise, given.llr, layout.constellation.levels
        )
        precision, total = guard_precision(self.guard, precision, variance, given.noise, layout)
        weighted = torch.view_as_complex(
            (precision[:, None] @ torch.view_as_real(old.edges).flatten(2)).view(len(score), -1, 2)
        )
        weighted = add_scaled(
            weighted, old.taps, total - precision.sum(-1, keepdim=True)
        )  # what a floor added
        matched = torch.fft.ifft(score, norm="forward")[:, : old.taps.shape[-1]]
        taps, variances = prior(
            scale(weighted + matched * self.step(), 1 / total), self.tap_variance() / total, None
        )
        edges, gain = update_edges(
            old.edges, dft, taps, variances * self.onsager(), score, precision, self.edge_damping()
        )
        variance = blend_positive(old.variance, variances.sum(-1, keepdim=True), self.variance_damping())
        return RBPMessages(edges, gain, taps, variance.clamp_min(TINY))


class RBPEqualizer(Equalizer):
    """Relaxed belief propagation for OFDM, with independent taps and a fresh start in each turbo iteration.

    The N×L messages exist for only a few OFDM symbols at a time, which bounds the memory.

    Args:
        layout: that of an `OFDMLink`.
        prior: on the taps, whose number it sets. Its belief is not used, so a chain or EM has no effect on the layers.
        layers: at most so many `RBPLayer`s in each turbo iteration.
        damping: the weight of a new message, in (0, 1]; 1 is undamped.
        guard: against negative precisions, `clip` or `floor`, as in `RBPLayer`.
        tolerance: the taps have settled once the energy of a layer's change is at most this share both of their
            energy and of their summed variance.
        early_stop: whether an OFDM symbol's layers end when its taps have settled.
        unrolling: which layers have parameters of their own.
        start: from x̂ = 0 (`zero`), as in the paper, or from GAMP on the `pilots` alone, where there are any.
        noise_floor: the layers take the noise variance to be at least this times the squared half distance between
            points, which keeps trained values within the levels that they know.
    """

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior,
        *,
        layers: Iterations = 15,
        damping: Fraction = 1.0,
        guard: Guard = "clip",
        tolerance: NonNegative = 0.01,
        early_stop: bool = True,
        unrolling: Unrolling = Unrolling(),
        start: Start = "zero",
        noise_floor: NonNegative = 0.0,
    ) -> None:
        super().__init__(layout)
        self.length = len(prior.power_profile())
        limits.check_size(layout.symbols * self.length, 1 << 24, "messages in one OFDM symbol (use gamp)")
        self.prior, self.tolerance, self.early_stop = prior, tolerance, early_stop
        self.least_noise = noise_floor * layout.constellation.unit**2
        self.from_pilots = start == "pilots" and layout.pilots > 0
        self.stack = LayerStack(partial(RBPLayer, damping, guard), layers, unrolling, warm_start=False)

    def _dft(self, like: Tensor) -> Tensor:
        index = torch.arange(self.layout.symbols, device=like.device)
        return phasor(
            (torch.outer(index, index[: self.length]) % len(index)).to(like.dtype)
            * (-2 * math.pi / len(index))
        )

    def start(self, observation: Observation, truth: Sent | None) -> RBPState:
        rows = observation.samples.flatten(0, 1)
        if self.from_pilots:
            origin = pilot_start(
                self.layout, self.prior, rows, block_noise(observation).clamp_min(self.least_noise)
            )
        else:
            origin = zero_start(self.prior, rows, None)
        return RBPState(observation, None, origin.replace(belief=None).map(self.by_frame))

    def final_taps(self, state: RBPState, codeword: Tensor) -> Tensor:
        return decoded_taps(self, state, codeword, self.prior, None)

    def advice(self) -> str:
        return ofdm_advice(self.layout, self.from_pilots, self.stack.layer(0, 0).guard)

    def _first_messages(self, origin: GAMPMessages, dft: Tensor) -> RBPMessages:
        """Each tap tells a pilot its estimate without that pilot's share."""
        edges, taps = origin.taps[:, None].expand(-1, *dft.shape), origin.taps
        if not self.from_pilots:
            return RBPMessages(edges, origin.score, taps, origin.variance)
        variances = self.prior(origin.estimate, origin.estimate_variance, None)[1]
        none, whole = torch.zeros_like(origin.score.real), origin.variance.new_ones(())
        edges, gain = update_edges(edges, dft, taps, variances, origin.score, none, whole)
        return RBPMessages(edges, gain, taps, origin.variance)

    def estimate(
        self, given: Subcarriers, dft: Tensor, turn: int, origin: GAMPMessages | None = None
    ) -> RBPMessages:
        """The messages after one turbo iteration's layers, in PyTorch.

        Args:
            given: the samples [rows, subcarriers], the noise variance and the bits' priors.
            dft: Φ, with entries of unit modulus, [subcarriers, taps].
            turn: the turbo iteration, counted from 0.
            origin: where to start. None is x̂ = 0.
        """

        def layer(index: int, given: Subcarriers, old: RBPMessages) -> RBPMessages:
            return self.stack.layer(turn, index)(given, old, dft, self.prior, self.layout)

        def settled(old: RBPMessages, new: RBPMessages) -> Tensor:
            return taps_settled(old.taps, new.taps, new.variance, self.tolerance)

        start = self._first_messages(origin or zero_start(self.prior, given.samples, None), dft)
        return iterate(layer, given, start, self.stack.depth, settled if self.stops_early() else None)

    def _run_kernel(self, given: Subcarriers, origin: GAMPMessages, turn: int) -> tuple[Tensor, ...]:
        log_weights, variances = self.prior.mixture(None)  # type: ignore[operator]
        return load_kernel("rbp_layers", "run_layers")(
            vars(given),
            vars(origin),
            self.stack.learnable_values(turn),
            tap_variances=self.prior(origin.estimate, origin.estimate_variance, None)[1],
            log_weights=log_weights,
            variances=variances,
            levels=self.layout.constellation.levels,
            floor=guard_floor(self.layout) if self.stack.layer(turn, 0).guard == "floor" else 0.0,
            tolerance=self.tolerance if self.stops_early() else -1.0,
        )

    def _run_in_pieces(self, given: Subcarriers, origin: GAMPMessages, turn: int) -> tuple[Tensor, ...]:
        """The backward pass makes each piece's messages again, since all of them would take gigabytes."""
        dft, context = self._dft(given.noise), contextvars.copy_context()
        recomputes = torch.is_grad_enabled() and any(
            each.requires_grad for each in (given.llr, *self.parameters())
        )

        def run(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            messages = context.copy().run(self.estimate, given.select(rows), dft, turn, origin.select(rows))
            return messages.gain, messages.variance, messages.taps

        def run_in_room(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            release_free_memory()
            return run(rows)

        rows = torch.arange(len(given.noise), device=dft.device)
        if not recomputes:
            return in_pieces(run, dft.numel() // 2, rows)
        piece = partial(checkpoint, run_in_room, use_reentrant=False, preserve_rng_state=False)
        return in_pieces(piece, 4 * dft.numel(), rows)

    def forward(self, state: RBPState, feedback: Feedback, turn: int) -> tuple[Tensor, RBPState]:
        samples, noise = (
            state.observation.samples.flatten(0, 1),
            block_noise(state.observation).clamp_min(self.least_noise),
        )
        (prior, belief), origin = self.grids(feedback), state.origin.map(lambda each: each.flatten(0, 1))
        ours = self.stack.is_plain(RBPLayer) and type(self.prior).forward is GaussianMixturePrior.forward
        run = (
            self._run_kernel
            if ours and use_kernel(samples, belief, *self.parameters())
            else self._run_in_pieces
        )
        gain, variance, taps = run(Subcarriers(samples, noise, belief), origin, turn)
        noise = noise + unexplained_noise(
            self.layout.constellation, samples, gain, variance, block_noise(state.observation)
        )
        llr = self.layout.constellation.demap(samples, noise, gain, variance, prior)
        return self.layout.from_grid(llr), state.replace(taps=self.by_frame(taps))
