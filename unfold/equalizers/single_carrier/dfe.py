"""Soft decision-feedback equalizers with least-squares channel estimates: the single-carrier baselines."""

from typing import Literal

import torch
from torch import Tensor

from unfold.core.checks import Taps, checked
from unfold.core.records import Feedback
from unfold.core.tensors import constant, in_pieces, power, scale
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise
from unfold.equalizers.single_carrier.blocks import block_doubt, block_variance, soft_block, spectrum_of
from unfold.equalizers.single_carrier.ep import linear_detector
from unfold.links.single_carrier import BlockLayout


def time_domain_taps(
    samples: Tensor,
    block: Tensor,
    variances: Tensor,
    noise: Tensor,
    length: int,
    profile: Tensor | None = None,
    last: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """Weighted least squares on a soft block [rows, M] whose symbols have `variances`; and its error variance.

    A sample counts the less, the more doubt there is about the symbols that reach it. The `last`
    taps say which those are. With the taps' power `profile` it is the LMMSE estimate. Without, the ridge is that
    of a flat profile, which only keeps the estimate finite.
    """
    shares = (noise.new_full((length,), 1 / length) if profile is None else profile.clamp_min(1e-9)).flip(0)
    reach = shares[None] if last is None else power(last).flip(-1) + 0.05 * shares

    def windows(values: Tensor) -> Tensor:
        return torch.cat([values[:, values.shape[1] - length + 1 :], values], 1).unfold(1, length, 1)

    def piece(
        samples: Tensor, block: Tensor, variances: Tensor, noise: Tensor, reach: Tensor
    ) -> tuple[Tensor, Tensor]:
        root = (noise + (windows(variances) * reach[:, None]).sum(-1)).double().rsqrt()
        matrix = scale(
            windows(block.to(torch.complex128)).contiguous(), root[..., None]
        )  # taps in reverse order
        ridge = torch.diag(1 / shares.double())
        covariance = torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix.mH @ matrix + ridge)[0])
        taps = (covariance @ (matrix.mH @ (samples * root)[..., None]))[..., 0].flip(-1)
        return taps.to(samples.dtype), covariance.diagonal(0, 1, 2).real.sum(-1, keepdim=True).to(noise.dtype)

    return in_pieces(piece, 2 * samples.shape[-1] * length, samples, block, variances, noise, reach)


def frequency_domain_taps(spectrum: Tensor, symbols: Tensor, disturbance: Tensor, old: Tensor) -> Tensor:
    """Y/X in each bin, cut to the length of `old`. Where X is weak beside the disturbance, `old` fills in."""
    kept = disturbance * torch.fft.fft(old, spectrum.shape[-1])
    return torch.fft.ifft((spectrum * symbols.conj() + kept) / (power(symbols) + disturbance))[
        :, : old.shape[-1]
    ]


class DFEEqualizer(Equalizer):
    """Cancels the soft symbols' interference and filters the rest by MMSE, once a turbo iteration.

    The first channel estimate is from the pilots, and later ones from the decoder's soft symbols. In the
    `time` domain that is least squares over all taps, and the filter allows for the estimate's error. In the
    `frequency` domain each bin is divided on its own and the result cut to `taps`, and the filter does not.

    With a power `profile` [taps] the first estimate is LMMSE, as in the paper beside a silent guard.
    `fill_weak_bins` goes beyond the paper: where a bin of the soft block is weak, the last estimate stands in.
    """

    layout: BlockLayout

    @checked
    def __init__(
        self,
        layout: BlockLayout,
        taps: Taps,
        domain: Literal["time", "frequency"],
        *,
        profile: Tensor | None = None,
        fill_weak_bins: bool = False,
    ) -> None:
        super().__init__(layout)
        self.length, self.domain, self.fill_weak_bins = taps, domain, fill_weak_bins
        self.profile = None if profile is None else constant(profile)

    def advice(self) -> str:
        plain = self.domain == "frequency" and not self.fill_weak_bins
        return "receiver.fill_weak_bins=true, " * plain + "more link.pilots, or receiver=ep"

    def final_taps(self, state: EqualizerState, codeword: Tensor) -> Tensor:
        assert state.taps is not None
        samples, noise = state.observation.samples.flatten(0, 1), block_noise(state.observation)
        block = self.layout.modulate(codeword).flatten(0, 1)
        if self.domain == "time":
            return self.by_frame(
                time_domain_taps(samples, block, torch.zeros_like(block.real), noise, self.length)[0]
            )
        return self.by_frame(self._divide(spectrum_of(samples), block, noise, state.taps.flatten(0, 1)))

    def _divide(self, spectrum: Tensor, block: Tensor, disturbance: Tensor, last: Tensor) -> Tensor:
        weight = disturbance if self.fill_weak_bins else 1e-6 * disturbance
        return frequency_domain_taps(spectrum, spectrum_of(block), weight, last)

    def forward(self, state: EqualizerState, feedback: Feedback, turn: int) -> tuple[Tensor, EqualizerState]:
        layout, samples, noise = (
            self.layout,
            state.observation.samples.flatten(0, 1),
            block_noise(state.observation),
        )
        y, (prior, belief) = spectrum_of(samples), self.grids(feedback)
        decided, doubt = soft_block(layout, belief)
        last = None if state.taps is None else state.taps.flatten(0, 1)
        if self.domain == "time" or last is None:
            spread, profile = (
                block_doubt(layout, doubt),
                self.profile if last is None else None,
            )
            taps, error = time_domain_taps(samples, decided, spread, noise, self.length, profile, last)
        else:
            taps = self._divide(y, decided, noise + block_variance(layout, doubt), last)
        block, variances = soft_block(layout, prior)
        assumed, vx = noise + error if self.domain == "time" else noise, block_variance(layout, variances)
        estimate, variance = linear_detector(
            y, torch.fft.fft(taps, layout.length), spectrum_of(block), vx, assumed
        )
        measured = (
            power(estimate - block).mean(-1, keepdim=True) - vx
        )  # keeps the LLRs honest if the model is off
        llr = layout.constellation.demap(
            layout.data_part(estimate), torch.maximum(variance, measured), prior=prior
        )
        return layout.from_grid(llr), state.replace(taps=self.by_frame(taps))
