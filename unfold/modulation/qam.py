"""Gray-labelled square QAM."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from unfold.core.checks import checked
from unfold.core.tensors import is_traced
from unfold.modulation.constellation import Constellation

Order = Literal[2, 4, 16, 64, 256]


class _CallablePoints(Tensor):
    """Serves as `qam.points`, and as `qam.points()`, which gives NumPy's complex128."""

    __torch_function__ = nn.Parameter.__torch_function__  # type: ignore[assignment]
    owner: "QAM"

    def __call__(self) -> NDArray[np.complex128]:
        return self.owner.exact_points()

    def __deepcopy__(self, memo: dict) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)


class QAM(Constellation):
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
        self.order = order
        count = 1 << order.bit_length() // 2
        rank = np.arange(count)
        levels = np.empty(count)
        levels[rank ^ (rank >> 1)] = count - 1 - 2 * rank
        points = levels if order == 2 else (levels[:, None] + 1j * levels).ravel()
        super().__init__(points, scale=(3 / (count**2 - 1) / min(order // 2, 2)) ** 0.5)

    @Constellation.points.getter  # type: ignore[attr-defined]
    def points(self) -> Tensor:
        """All of them, in the order of their labels. `points()` gives them in NumPy."""
        if is_traced() or type(self.axes) is not Tensor:
            return super().points
        points = super().points.as_subclass(_CallablePoints)
        points.owner = self
        return points

    def extra_repr(self) -> str:
        return str(self.order)
