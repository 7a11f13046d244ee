"""SparseLift: blind deconvolution by a LASSO on the outer product of taps and symbols."""

from collections import deque

import torch
from torch import Tensor

from unfold.core.checks import Iterations, Positive, Taps, checked
from unfold.core.records import Feedback
from unfold.core.tensors import energy, in_pieces, power, scale
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise
from unfold.equalizers.lasso import lasso_path
from unfold.equalizers.single_carrier.blocks import spectrum_of
from unfold.frames.layout import FrameLayout

_STAGES = 6  # penalties on the way down to the wanted one
_POWER_STEPS = 12


class SparseLiftEqualizer(Equalizer):
    """Y = diag(Φh)·A·x is linear in x·hᵀ, which is sparse. The LASSO estimates that matrix, its principal
    component gives x and h up to a scalar, and the pilot x₀ = 1 fixes the scalar.

    The LASSO's `penalty` is in units of the noise's deviation after matched filtering. The symbols' error
    variance for the demapper comes from the residual of the rank-one fit.
    """

    @checked
    def __init__(
        self, layout: FrameLayout, taps: Taps, *, penalty: Positive = 0.5, steps: Iterations = 30
    ) -> None:
        super().__init__(layout)
        self.length = taps
        self.penalty = penalty
        self.steps = steps
        mixing = self._mixing().to(torch.complex128)
        vector = mixing.new_ones(1, layout.symbols + 1, taps)
        for _ in range(60):
            vector = self._adjoint(mixing, self._apply_lifted(mixing, vector / vector.norm()))
        self.lipschitz = 1.05 * float(vector.norm())

    def advice(self) -> str:
        return "fewer link.precoded_symbols, or receiver=ep"

    def _mixing(self) -> Tensor:
        """Aᵀ, [1 + symbols, M]."""
        assert self.layout.precoder is not None
        return spectrum_of(self.layout.precoder.T)

    @staticmethod
    def _apply_lifted(mixing: Tensor, lifted: Tensor) -> Tensor:
        return (torch.fft.fft(lifted, mixing.shape[-1]) * mixing).sum(1)

    def _adjoint(self, mixing: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.ifft(spectrum[:, None] * mixing.conj(), norm="forward")[..., : self.length]

    def _solve(self, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mixing = self._mixing()
        shape = self.layout.symbols + 1, self.length
        matched = self._adjoint(mixing, y).flatten(1)
        column = energy(mixing).mean()

        def gram(flat: Tensor) -> Tensor:
            return self._adjoint(mixing, self._apply_lifted(mixing, flat.unflatten(1, shape))).flatten(1)

        top = power(matched).amax(-1, keepdim=True).clamp_min(1e-30).sqrt()
        wanted = (self.penalty * (noise * column).sqrt() / top).clamp(1e-3, 0.5)
        penalties = torch.stack([top * wanted ** (stage / _STAGES) for stage in range(1, _STAGES + 1)])
        lifted = deque(lasso_path(gram, matched, self.lipschitz, penalties, self.steps), 1)[0].unflatten(
            1, shape
        )

        outer = lifted @ lifted.mH
        outer = scale(outer, 1 / energy(lifted.flatten(1)).clamp_min(1e-20)[..., None])
        for _ in range(_POWER_STEPS):  # squaring the matrix each time, so that it converges at any gap
            outer = outer @ outer
            outer = scale(outer, energy(outer.flatten(1)).clamp_min(1e-20).rsqrt()[..., None])
        symbols = scale(outer[..., 0], 1 / outer[:, :1, 0].real.clamp_min(1e-6))
        taps = scale((symbols.conj()[..., None] * lifted).sum(1), 1 / energy(symbols).clamp_min(1e-6))

        fitted = torch.fft.fft(taps, y.shape[-1]) * (symbols @ mixing)
        size = energy(fitted).clamp_min(1e-12)
        unshrink = (fitted.conj() * y).real.sum(-1, keepdim=True) / size  # the LASSO's estimate is too small
        taps = scale(taps, unshrink)
        residual = power(y - scale(fitted, unshrink)).mean(-1, keepdim=True)
        return symbols[:, 1:], taps, (residual + 1e-12) / (energy(taps) * column).clamp_min(1e-12)

    def forward(self, state: EqualizerState, feedback: Feedback, turn: int) -> tuple[Tensor, EqualizerState]:
        y = spectrum_of(state.observation.samples.flatten(0, 1))
        size = 4 * self.layout.samples * self.layout.length
        symbols, taps, variance = in_pieces(self._solve, size, y, block_noise(state.observation))
        prior = self.grids(feedback)[0]
        llr = self.layout.constellation.demap(symbols, variance, None, variance, prior)  # the pilot errs too
        return self.layout.from_grid(llr), state.replace(taps=self.by_frame(taps))
