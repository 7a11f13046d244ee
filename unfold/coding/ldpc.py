"""Binary linear codes given by a parity-check matrix."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from unfold.coding import construction
from unfold.coding.encoders import DenseEncoder, StaircaseEncoder
from unfold.coding.matrix_files import as_binary, read_matrix, write_alist
from unfold.core.checks import CodeLength, Count, Seed, checked
from unfold.core.errors import SettingError, UnfoldError
from unfold.core.tensors import constant, on_host, pick
from unfold.files.access import reading


def check_bits(bits: Tensor, count: int) -> None:
    if bits.shape[-1:] != (count,):
        raise UnfoldError(f"expected bits [..., {count}], got {list(bits.shape)}")
    if on_host(bits) and bits.numel():
        low, high = bits.to(torch.int8).aminmax() if bits.dtype == torch.bool else bits.aminmax()
        if low < 0 or high > 1 or (bits.is_floating_point() and bits.frac().any()):
            raise UnfoldError("bits must be 0 or 1")


def _check_dimension(n: int, k: int) -> None:
    if k >= n:
        raise SettingError("k", f"must be less than n = {n}, got {k}")


class LDPCCode(nn.Module):
    """A binary code with a systematic encoder.

    `n` counts all columns of the matrix, punctured ones too, and `k` is n minus the matrix's rank.
    `information` lists the columns that carry the information bits and `transmitted` those that are sent.

    >>> code = LDPCCode([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    >>> code.n, code.k, code.encode(torch.tensor([1]))
    (3, 1, tensor([1, 1, 1]))
    """

    def __init__(self, matrix: Any, punctured: Any = ()) -> None:
        super().__init__()
        self.matrix: sparse.csr_array = as_binary(matrix)
        self.n: int = int(self.matrix.shape[1])
        self.encoder = (StaircaseEncoder if StaircaseEncoder.fits(self.matrix) else DenseEncoder)(self.matrix)
        information = np.setdiff1d(np.arange(self.n), self.encoder.parity_columns)
        self.k: int = len(information)
        if self.k == 0:
            raise UnfoldError("the matrix has full column rank and leaves no information bits; transpose it?")
        transmitted = np.setdiff1d(np.arange(self.n), punctured)
        if not np.isin(punctured, np.arange(self.n)).all() or len(transmitted) < self.k:
            raise UnfoldError(f"punctured columns must lie in 0 to {self.n - 1}, and leave {self.k} to send")
        self.information = constant(information)
        self.transmitted = constant(transmitted)
        self.order = constant(np.concatenate([information, self.encoder.parity_columns]).argsort())
        self.leading = bool(information[-1] == self.k - 1)

    @property
    def rate(self) -> float:
        """Information bits per transmitted bit."""
        return self.k / len(self.transmitted)

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read an alist, a .qc file, dense text, or a NumPy, SciPy or MATLAB file."""
        with reading(Path(path), "a parity-check matrix"):
            return cls(*read_matrix(Path(path)))

    @classmethod
    @checked
    def irregular(cls, n: CodeLength, k: Count, seed: Seed = 0) -> "LDPCCode":
        """An irregular repeat-accumulate code of mean column weight 3."""
        _check_dimension(n, k)
        return cls(construction.irregular_matrix(n, k, seed))

    @classmethod
    @checked
    def regular(cls, n: CodeLength, k: Count, seed: Seed = 0, column_weight: Count = 3) -> "LDPCCode":
        """A code whose columns all have the same odd weight."""
        _check_dimension(n, k)
        random = np.random.RandomState(seed)
        for _ in range(20 * (column_weight % 2)):  # with an even weight the rows always sum to zero
            code = cls(construction.regular_matrix(n, k, column_weight, random))
            if code.k == k:
                return code
        raise SettingError("column_weight", f"{column_weight} gives no ({n}, {k}) code; it must be odd")

    def repeated(self, count: int) -> "LDPCCode":
        """The code whose codewords are `count` of this one's, side by side."""
        punctured = np.setdiff1d(np.arange(self.n), self.transmitted.cpu().numpy())
        everywhere = (punctured + self.n * np.arange(count)[:, None]).ravel()
        return self if count == 1 else LDPCCode(sparse.block_diag([self.matrix] * count), everywhere)

    def to_alist(self, path: str | Path) -> None:
        """Write the matrix. The format has no place for puncturing."""
        write_alist(self.matrix, Path(path))

    def encode(self, bits: Tensor) -> Tensor:
        """Codewords [..., n] for bits [..., k], in the same type."""
        bits = torch.as_tensor(bits)
        check_bits(bits, self.k)
        rows = bits.reshape(-1, self.k).to(torch.int8)
        word = torch.cat([rows, self.encoder(rows)], 1)
        if not isinstance(self.encoder, StaircaseEncoder):
            word = pick(word, self.order)
        return word.view(*bits.shape[:-1], self.n).to(bits.dtype)

    def information_part(self, values: Tensor) -> Tensor:
        """The entries of [..., n] that belong to information bits."""
        return values[..., : self.k] if self.leading else pick(values, self.information)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}"
