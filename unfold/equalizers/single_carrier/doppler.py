"""Estimating and removing a carrier offset in front of any single-carrier equalizer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.records import Feedback, Observation, Sent
from unfold.core.tensors import in_pieces, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.linear import gram_matrix, matched_filter
from unfold.equalizers.single_carrier.blocks import as_rows, like_samples, pooled, soft_blocks, spectrum_of
from unfold.links.underwater import carrier_rotation


def doppler_search(samples: Tensor, symbols: Tensor, taps: int, reach: float, antennas: int = 1) -> Tensor:
    """The carrier offset [rows], in cycles per sample, at which least-squares taps explain the samples best.

    This is (26) of the underwater paper, on a grid over ±`reach` with six points to the main lobe's
    half width, refined by a parabola. `symbols` are the soft blocks, [rows or 1, M]. Each run of `antennas` rows
    shares one offset.
    """
    length = samples.shape[-1]
    half = max(2, round(6 * reach * length))
    grid = torch.linspace(-reach, reach, 2 * half + 1, device=samples.device, dtype=samples.real.dtype)
    rotations = carrier_rotation(-grid, length)
    spectra = spectrum_of(symbols)
    ridge = 0.05 * torch.eye(taps, device=grid.device, dtype=grid.dtype)

    def factorise(spectrum: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(gram_matrix(power(spectrum), taps) + ridge)[0]

    shared = factorise(spectra[0]) if len(spectra) == 1 else None

    def piece(samples: Tensor, spectrum: Tensor) -> tuple[Tensor]:
        matched = matched_filter(spectrum_of(samples[:, None] * rotations), spectrum[:, None], taps)
        factor = factorise(spectrum) if shared is None else shared
        matched = matched if shared is None else matched.flatten(0, 1)
        whitened = torch.linalg.solve_triangular(factor, matched.mT, upper=False)
        return (power(whitened).sum(-2).view(len(samples), -1),)

    fit = in_pieces(piece, rotations.numel() + (taps**2 if shared is None else 0), samples, spectra)[0]
    fit = pooled(fit, antennas)
    best = fit.argmax(1, keepdim=True).clamp(1, 2 * half - 1)
    left, middle, right = (fit.gather(1, best + shift)[:, 0] for shift in (-1, 0, 1))
    vertex = (right - left) / (2 * (2 * middle - left - right).clamp_min(1e-12))
    return grid[best[:, 0]] + vertex.clamp(-1, 1) * (reach / half)


@dataclass(frozen=True)
class DopplerState(EqualizerState):
    inner: EqualizerState
    offset: Tensor | None  # cycles per sample, [frames, blocks]


class DopplerCompensated(Equalizer):
    """Searches for each block's carrier offset in each turbo iteration, and corrects the samples for an equalizer.

    Args:
        inner: the single-carrier equalizer that gets them. Around a genie, the offset is told and not searched for.
        taps: the length of the response that the search fits, in symbols.
        reach: the largest offset of either sign, in cycles per sample. With 0 there is no search.
        common: whether several antennas have one offset. Otherwise they have a search each.
    """

    def __init__(self, inner: Equalizer, taps: int, reach: float, common: bool = False) -> None:
        super().__init__(inner.layout)
        self.common = common
        self.combines = inner.combines
        self.inner = inner
        self.genie = inner.genie
        self.length = taps
        self.reach = reach
        pilots = torch.atleast_2d(self.layout.pilot_symbols())
        self.same_pilots = bool((pilots == pilots[0]).all())

    def checked(self, observation: Observation) -> Observation:
        return self.inner.checked(observation)

    def start(self, observation: Observation, truth: Sent | None) -> DopplerState:
        inner = self.inner.start(observation, truth)
        told = None if truth is None else truth.carrier_offset
        told = None if told is None else told.view(-1, *[1] * (observation.samples.ndim - 2))
        return DopplerState(observation, inner.taps, inner, told)

    def corrected(self, state: DopplerState, offset: Tensor | None) -> EqualizerState:
        """The inner equalizer's part of `state`, with the carrier `offset` taken out of its samples."""
        samples = state.observation.samples
        if offset is not None:
            samples = samples * carrier_rotation(-offset, self.layout.length)
        return state.inner.replace(observation=state.observation.replace(samples=samples))

    def block_samples(self, state: DopplerState) -> Tensor:
        return self.inner.block_samples(self.corrected(state, state.offset))

    def equalized(self, state: DopplerState, feedback: Feedback) -> Tensor | None:
        return self.inner.equalized(state.inner, feedback)

    def final_taps(self, state: DopplerState, codeword: Tensor) -> Tensor | None:
        return self.inner.final_taps(self.corrected(state, state.offset), codeword)

    def final_estimates(self, state: DopplerState, codeword: Tensor) -> dict[str, Tensor]:
        return self.inner.final_estimates(self.corrected(state, state.offset), codeword)

    def estimates(self, state: DopplerState) -> dict[str, Tensor]:
        if self.genie or state.offset is None:
            return self.inner.estimates(state.inner)
        on_edge = state.offset.abs() >= self.reach * (1 - 1e-4)
        return self.inner.estimates(state.inner) | {
            "on_edge": on_edge.any(1) if on_edge.ndim == 3 else on_edge
        }

    def advice_by_cause(self) -> dict[str, str]:
        wider = "a wider receiver.doppler_search_hz"
        inner = self.inner.advice_by_cause()
        return {cause: f"{advice}, or {wider}" for cause, advice in inner.items()} | {"edge_blocks": wider}

    def _search(self, samples: Tensor, feedback: Feedback, turn: int) -> Tensor:
        rows = as_rows(samples)
        if turn == 0 and self.same_pilots:
            symbols = torch.atleast_2d(self.layout.pilot_symbols())[:1]
        else:
            symbols = soft_blocks(self.layout, self.grids(feedback)[1])[0].expand(rows.shape).flatten(0, 1)
        symbols = symbols.roll(-self.layout.frame.lead, -1)
        antennas = rows.shape[1]
        offset = doppler_search(
            rows.flatten(0, 1), symbols, self.length, self.reach, antennas if self.common else 1
        )
        return like_samples(offset.view(-1, antennas), samples)

    def forward(self, state: DopplerState, feedback: Feedback, turn: int) -> tuple[Tensor, DopplerState]:
        offset = state.offset
        if not self.genie and self.reach > 0:
            offset = self._search(state.observation.samples, feedback, turn)
        llr, inner = self.inner(self.corrected(state, offset), feedback, turn)
        return llr, DopplerState(state.observation, inner.taps, inner, offset)
