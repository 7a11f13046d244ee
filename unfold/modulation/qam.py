"""Gray-labelled square QAM."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.arrays import takes_arrays
from unfold.core.checks import checked
from unfold.core.tensors import constant
from unfold.modulation import sums

Order = Literal[2, 4, 16, 64, 256]


class QAM(nn.Module):
    """Gray-labelled square QAM of unit mean energy.

    The first half of a symbol's bits labels the in-phase level and the second half the quadrature level,
    most significant bit first. A leading zero means a positive level. Bits and LLRs are
    [..., bits per symbol, symbols], so that a bit's plane is contiguous.

    Args:
        order: the number of points: 2 (BPSK), 4, 16, 64 or 256.

    Examples:
        >>> import torch
        >>> qam = QAM(16)
        >>> symbols = qam.map(torch.tensor([[0], [0], [1], [1]]))
        >>> symbols * 10**0.5
        tensor([3.-1.j])
        >>> (qam.demap(symbols, noise_variance=0.1) < 0).int().tolist()
        [[0], [0], [1], [1]]
    """

    @checked
    def __init__(self, order: Order = 16) -> None:
        super().__init__()
        self.order = order
        self.bits = order.bit_length() - 1
        count = 1 << (self.bits + 1) // 2
        rank = torch.arange(count)
        amplitudes = torch.empty(count)
        amplitudes[rank ^ (rank >> 1)] = count - 1.0 - 2 * rank
        self.amplitudes = constant(amplitudes)  # whole numbers, so that float64 loses nothing
        self.unit = (3 / (count**2 - 1) / min(self.bits, 2)) ** 0.5

    @property
    def levels(self) -> Tensor:
        """One axis's levels, in the order of their labels."""
        return self.amplitudes * self.unit

    @takes_arrays
    def map(self, bits: Tensor) -> Tensor:
        """Complex symbols [..., symbols] for `bits` [..., bits per symbol, symbols]."""
        signs = 1 - 2 * bits.to(torch.int8)
        axes = []
        for axis in signs.chunk(2, -2):
            level = axis[..., -1, :]
            for depth in range(1, axis.shape[-2]):
                level = axis[..., -1 - depth, :] * (level + (1 << depth))
            axes.append(level.to(self.amplitudes.dtype) * self.unit)
        return torch.complex(axes[0], axes[1] if self.bits > 1 else torch.zeros_like(axes[0]))

    def points(self) -> NDArray[np.complex128]:
        """All of them, in the order of their labels, as `ResourceGrid` takes them."""
        labels = torch.arange(self.order) >> torch.arange(self.bits).flip(0)[:, None] & 1
        return QAM(self.order).double().map(labels).numpy()

    @takes_arrays
    def nearest(self, values: Tensor) -> Tensor:
        """The point nearest to each of the complex `values`, in their shape."""
        top = len(self.amplitudes) - 1
        pairs = ((torch.view_as_real(values) * (0.5 / self.unit)).floor() * 2 + 1).clamp(
            -top, top
        ) * self.unit
        return torch.view_as_complex(pairs) if self.bits > 1 else pairs[..., 0].to(values.dtype)

    @takes_arrays
    def demap(
        self,
        samples: Tensor,
        noise_variance: Tensor | float,
        gain: Tensor | None = None,
        gain_variance: Tensor | float = 0.0,
        prior: Tensor | None = None,
    ) -> Tensor:
        """Exact extrinsic LLRs of the bits of each sample.

            sample = symbol·z + CN(0, noise_variance)        z ~ CN(gain, gain_variance)

        Args:
            samples: complex [..., symbols].
            noise_variance: per complex sample. It broadcasts against `samples`, as the next two do.
            gain: the complex mean of z. None is 1.
            gain_variance: the variance of z; 0 for a gain that is known.
            prior: the bits' LLRs, [..., bits per symbol, symbols]. None is zero.

        Returns:
            log P(0)/P(1) without each bit's own prior, [..., bits per symbol, symbols].
        """
        real, shape = samples.real, samples.shape

        def rows(values: Tensor | float, dtype: torch.dtype) -> Tensor:
            tensor = (
                values.to(dtype) if isinstance(values, Tensor) else real.new_full((), values, dtype=dtype)
            )
            width = tensor.shape[-1] if tensor.ndim else 1
            return tensor.expand(*shape[:-1], width).reshape(-1, width)

        prior = real.new_zeros(()) if prior is None else prior
        return sums.demap(
            samples.reshape(-1, shape[-1]),
            rows(1.0 if gain is None else gain, samples.dtype),
            rows(gain_variance, real.dtype),
            rows(noise_variance, real.dtype),
            prior.expand(*shape[:-1], self.bits, shape[-1]).reshape(-1, self.bits, shape[-1]),
            self.levels.to(real),
        ).view(*shape[:-1], self.bits, shape[-1])

    def extra_repr(self) -> str:
        return str(self.order)
