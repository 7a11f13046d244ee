"""Relaxed belief propagation for joint channel estimation and detection in OFDM."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.amp.gamp_step import GAMPMessages
from unfold.core import limits
from unfold.core.checks import Fraction, Iterations, NonNegative, checked
from unfold.core.context import in_this_context
from unfold.core.convergence import iterate
from unfold.core.heap import release_free_memory
from unfold.core.learnables import Damping, Gain, blend, blend_positive
from unfold.core.records import Observation, Record, Sent
from unfold.core.stack import LayerStack, Unrolling
from unfold.core.tensors import add_scaled, in_pieces, scale
from unfold.equalizers.equalizer import TINY, EqualizerState, block_noise
from unfold.equalizers.known_symbols import zero_start
from unfold.equalizers.ofdm.equalizer import MessagePassingEqualizer, SoftGains, Start, as_rows
from unfold.equalizers.ofdm.runs import tap_dft, tap_matrix
from unfold.equalizers.ofdm.subcarriers import Guard, Subcarriers
from unfold.frames.layout import FrameLayout
from unfold.kernels.dispatch import twin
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
        self.edge_damping = Damping(damping)
        self.variance_damping = Damping(damping)
        self.onsager = Gain("onsager")
        self.gain_variance = Gain("variance")
        self.tap_variance = Gain("variance")
        self.step = Gain("variance")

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
        score, total, precisions = given.output(
            layout, self.guard, old.gain, old.variance * self.gain_variance()
        )
        pairs = precisions[:, None] @ torch.view_as_real(old.edges).flatten(2)
        weighted = torch.view_as_complex(pairs.view(len(score), -1, 2))  # Σᵢ mᵢ·x̂ᵢⱼ
        weighted = add_scaled(weighted, old.taps, total - precisions.sum(-1, keepdim=True))  # a floor's share
        matched = tap_dft(layout, old.taps.shape[-1]).adjoint(score)
        estimate = scale(weighted + matched * self.step(), 1 / total)
        taps, variances = prior(estimate, self.tap_variance() / total, None)
        edges, gain = update_edges(
            old.edges, dft, taps, variances * self.onsager(), score, precisions, self.edge_damping()
        )
        variance = blend_positive(old.variance, variances.sum(-1, keepdim=True), self.variance_damping())
        return RBPMessages(edges, gain, taps, variance.clamp_min(TINY))


class RBPEqualizer(MessagePassingEqualizer):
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
        super().__init__(layout, prior, tolerance, early_stop, start, noise_floor)
        limits.check_size(layout.symbols * self.length, 1 << 24, "messages in one OFDM symbol (use gamp)")
        self.stack = LayerStack(partial(RBPLayer, damping, guard), layers, unrolling, warm_start=False)

    def start(self, observation: Observation, truth: Sent | None) -> RBPState:
        origin = self._first_messages(observation).replace(belief=None)
        return RBPState(observation, None, origin.map(self.by_frame))

    def _first_edges(self, origin: GAMPMessages, dft: Tensor) -> RBPMessages:
        """Each tap tells a pilot its estimate without that pilot's share."""
        edges = origin.taps[:, None].expand(-1, *dft.shape)
        gain = origin.score  # zero, at x̂ = 0
        if self.from_pilots:
            variances = self.prior(origin.estimate, origin.estimate_variance, None)[1]
            precisions = torch.zeros_like(origin.score.real)
            undamped = variances.new_ones(())
            edges, gain = update_edges(edges, dft, origin.taps, variances, origin.score, precisions, undamped)
        return RBPMessages(edges, gain, origin.taps, origin.variance)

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

        start = self._first_edges(origin or zero_start(self.prior, given.samples, None), dft)
        return iterate(layer, given, start, self.stack.depth, self._settled if self.stops_early() else None)

    @twin("rbp_layers", applies=lambda self, *_: self._suits_kernels(RBPLayer))
    def _run_layers(self, given: Subcarriers, origin: GAMPMessages, turn: int) -> tuple[Tensor, ...]:
        """The gains, their variance and the taps. All rows' messages at once would take gigabytes."""
        dft = tap_matrix(self.layout, self.length, given.noise)

        def run(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            messages = self.estimate(given.select(rows), dft, turn, origin.select(rows))
            return messages.gain, messages.variance, messages.taps

        def run_in_room(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            release_free_memory()
            return run(rows)

        rows = torch.arange(len(given.noise), device=dft.device)
        if torch.is_grad_enabled() and any(each.requires_grad for each in (given.llr, *self.parameters())):
            recomputed = partial(checkpoint, in_this_context(run_in_room), use_reentrant=False)
            return in_pieces(recomputed, 4 * dft.numel(), rows)
        return in_pieces(run, dft.numel() // 2, rows)

    def _soft_gains(self, state: RBPState, belief: Tensor, turn: int) -> tuple[SoftGains, RBPState]:
        given = self._subcarriers(as_rows(state.observation.samples), self._noise(state.observation), belief)
        gain, variance, taps = self._run_layers(given, state.origin.map(as_rows), turn)
        told = given.replace(noise=block_noise(state.observation))
        noise = given.noise + told.unexplained_noise(self.layout, gain, variance)
        return SoftGains(given.samples, noise, gain, variance), state.replace(taps=self.by_frame(taps))
