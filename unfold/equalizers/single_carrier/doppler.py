"""Estimating and removing a carrier offset in front of any single-carrier equalizer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.records import Feedback, Observation, Sent
from unfold.core.tensors import in_pieces, power
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.linear import gram_matrix, matched_filter
from unfold.equalizers.single_carrier.blocks import soft_block, spectrum_of
from unfold.links.single_carrier import BlockLayout
from unfold.links.underwater import carrier_rotation


def doppler_search(samples: Tensor, symbols: Tensor, taps: int, reach: float) -> Tensor:
    """The carrier offset [rows], in cycles per sample, at which least-squares taps explain the samples best.

    This is (26) of the underwater paper, on a grid over ±`reach` with six points to the main lobe's
    half width, refined by a parabola. `symbols` are the soft blocks, [rows or 1, M].
    """
    length = samples.shape[-1]
    half = max(2, round(6 * reach * length))
    grid = torch.linspace(-reach, reach, 2 * half + 1, device=samples.device, dtype=samples.real.dtype)
    rotations, spectra = carrier_rotation(-grid, length), spectrum_of(symbols)
    ridge = 0.05 * torch.eye(taps, device=grid.device, dtype=grid.dtype)

    def factorise(spectrum: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(gram_matrix(power(spectrum), taps) + ridge)[0]

    shared = factorise(spectra[0]) if len(spectra) == 1 else None

    def piece(samples: Tensor, spectrum: Tensor) -> tuple[Tensor]:
        matched = matched_filter(spectrum_of(samples[:, None] * rotations), spectrum[:, None], taps)
        factor, matched = (
            (factorise(spectrum), matched) if shared is None else (shared, matched.flatten(0, 1))
        )
        whitened = torch.linalg.solve_triangular(factor, matched.mT, upper=False)
        return (power(whitened).sum(-2).view(len(samples), -1),)

    fit = in_pieces(piece, rotations.numel() + (taps**2 if shared is None else 0), samples, spectra)[0]
    best = fit.argmax(1, keepdim=True).clamp(1, 2 * half - 1)
    left, middle, right = (fit.gather(1, best + shift)[:, 0] for shift in (-1, 0, 1))
    vertex = (right - left) / (2 * (2 * middle - left - right).clamp_min(1e-12))
    return grid[best[:, 0]] + vertex.clamp(-1, 1) * (reach / half)


@dataclass(frozen=True)
class DopplerState(EqualizerState):
    inner: EqualizerState
    offset: Tensor | None  # cycles per sample, [frames, blocks]


class DopplerCompensated(Equalizer):
    """Searches for the carrier offset in each turbo iteration, and hands the corrected samples to `inner`.

    `reach` is the largest offset, in cycles per sample. Around a genie, it is told the offset instead.
    """

    layout: BlockLayout

    def __init__(self, inner: Equalizer, taps: int, reach: float) -> None:
        super().__init__(inner.layout)
        self.inner, self.genie, self.length, self.reach = inner, inner.genie, taps, reach

    def checked(self, observation: Observation) -> Observation:
        return self.inner.checked(observation)

    def start(self, observation: Observation, truth: Sent | None) -> DopplerState:
        inner = self.inner.start(observation, truth)
        told = None if truth is None or truth.carrier_offset is None else truth.carrier_offset[:, None]
        return DopplerState(observation, inner.taps, inner, told)

    def _corrected(self, state: DopplerState, offset: Tensor | None) -> EqualizerState:
        samples = state.observation.samples
        if offset is not None:
            samples = samples * carrier_rotation(-offset, self.layout.length)
        return state.inner.replace(observation=state.observation.replace(samples=samples))

    def final_taps(self, state: DopplerState, codeword: Tensor) -> Tensor | None:
        return self.inner.final_taps(self._corrected(state, state.offset), codeword)

    def estimates(self, state: DopplerState) -> dict[str, Tensor]:
        if self.genie or state.offset is None:
            return super().estimates(state)
        return super().estimates(state) | {"on_edge": state.offset.abs() >= self.reach * (1 - 1e-4)}

    def cures(self) -> dict[str, str]:
        cures = {
            kind: f"{cure}, or a wider receiver.doppler_search_hz"
            for kind, cure in self.inner.cures().items()
        }
        return cures | {"edge_blocks": "a wider receiver.doppler_search_hz"}

    def forward(self, state: DopplerState, feedback: Feedback, turn: int) -> tuple[Tensor, DopplerState]:
        samples, offset = state.observation.samples, state.offset
        if not self.genie and self.reach > 0:
            symbols = self.layout.pilot_symbols()[None]
            if turn:  # each antenna, where there are several, has a search of its own
                symbols = self.by_frame(soft_block(self.layout, self.grids(feedback)[1])[0])
                symbols = (
                    (symbols[:, None] if samples.ndim == 4 else symbols).expand(samples.shape).flatten(0, -2)
                )
            offset = doppler_search(samples.flatten(0, -2), symbols, self.length, self.reach)
            offset = offset.unflatten(0, samples.shape[:-1])
        llr, inner = self.inner(self._corrected(state, offset), feedback, turn)
        return llr, DopplerState(state.observation, inner.taps, inner, offset)
