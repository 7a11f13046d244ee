"""Binary linear codes given by a parity-check matrix."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from unfold.coding import construction
from unfold.coding.code import Code
from unfold.coding.encoders import DenseEncoder, StaircaseEncoder
from unfold.coding.lifting import Lifting, find_lifting
from unfold.coding.matrices import as_binary
from unfold.coding.matrix_files import read_matrix, write_alist
from unfold.core.arrays import as_indices
from unfold.core.checks import CodeLength, Count, FileName, Seed, checked
from unfold.core.errors import SettingError, UnfoldError
from unfold.core.tensors import constant, pick
from unfold.files.access import reading


def _check_dimension(n: int, k: int) -> None:
    if k >= n:
        raise SettingError("k", f"must be less than n = {n}, got {k}")


def _check_message(free: NDArray[np.int64], count: int, n: int) -> None:
    """`free` are the columns that elimination left, when the user's `count` came first."""
    if count != len(free):
        raise SettingError(
            "information",
            f"lists {count} columns, but a matrix of rank {n - len(free)} has {len(free)} information bits",
        )
    if count and free[-1] != count - 1:
        independent = int((free < count).sum())
        raise SettingError(
            "information",
            f"only {independent} of its {count} columns are independent of each other in this code",
        )


class LDPCCode(Code):
    """A binary code with a systematic encoder, from its parity-check matrix.

    Args:
        matrix: zeros and ones [checks, n], dense or SciPy sparse. Rows may be redundant.
        punctured: the columns that are not sent, counted from 0.
        information: the k columns that carry the information bits. Give it if your own encoder made the codewords:
            bit i of its message is bit `information[i]` of the codeword. With None, the parity bits are the last
            columns that can be.

    Attributes:
        n: all columns of the matrix, punctured ones too.
        k: n minus the matrix's rank.
        information: the columns that carry the information bits, [k].
        transmitted: the columns that are sent.

    Examples:
        >>> import torch
        >>> code = LDPCCode([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
        >>> code.n, code.k, code.encode(torch.tensor([1]))
        (3, 1, tensor([1, 1, 1]))
        >>> LDPCCode.irregular(200, 100, seed=0).rate
        0.5
    """

    def __init__(self, matrix: Any, punctured: Any = (), information: Any = None) -> None:
        super().__init__()
        self.matrix: sparse.csr_array = as_binary(matrix)
        self.n = int(self.matrix.shape[1])
        self._own_places = information is not None
        columns = np.arange(self.n) if information is None else self._message_first(information)
        arranged = (
            self.matrix if information is None else sparse.csr_array(self.matrix[:, columns]).sorted_indices()
        )
        self.encoder = (StaircaseEncoder if StaircaseEncoder.fits(arranged) else DenseEncoder)(arranged)
        free = np.setdiff1d(np.arange(self.n), self.encoder.parity_columns)
        if information is not None:
            _check_message(free, len(as_indices("information", information)), self.n)
        information, parity = columns[free], columns[self.encoder.parity_columns]
        self.k = len(information)
        if self.k == 0:
            raise UnfoldError("the matrix has full column rank and leaves no information bits; transpose it?")
        transmitted = np.setdiff1d(np.arange(self.n), punctured)
        if not np.isin(punctured, np.arange(self.n)).all() or len(transmitted) < self.k:
            raise UnfoldError(f"punctured columns must lie in 0 to {self.n - 1}, and leave {self.k} to send")
        self.information = constant(information)
        self.transmitted = constant(transmitted)
        self.order = constant(np.concatenate([information, parity]).argsort())
        self.leading = np.array_equal(information, np.arange(self.k))

    def _message_first(self, information: Any) -> NDArray[np.int64]:
        given = as_indices("information", information)
        if len(given) and not 0 <= given.min() <= given.max() < self.n:
            raise SettingError(
                "information",
                f"runs from {given.min()} to {given.max()}, but the columns from 0 to {self.n - 1}",
            )
        return np.concatenate([given, np.setdiff1d(np.arange(self.n), given)])

    @classmethod
    @checked
    def from_file(
        cls,
        path: FileName,
        *,
        lifting: Count | None = None,
        length: CodeLength | None = None,
        variable: str | None = None,
        transpose: bool | None = None,
    ) -> "LDPCCode":
        """Read an alist, .qc, Matrix Market, pchk, text, NumPy, SciPy, MATLAB or Octave file.

        Args:
            path: the file. Its content decides the format where its suffix does not.
            lifting: Z, for a base matrix of shifts without a header; or the bits that a row of addresses serves.
            length: n, for a DVB-style table of addresses.
            variable: which array, if the file holds several.
            transpose: whether the file has bits where checks are expected. None decides, with a warning, if it
                has more checks than bits.
        """
        with reading(Path(path), "a parity-check matrix"):
            return cls(*read_matrix(Path(path), lifting, length, variable, transpose))

    @classmethod
    @checked
    def irregular(cls, n: CodeLength, k: Count, seed: Seed = 0) -> "LDPCCode":
        """An irregular repeat-accumulate code of mean column weight 3, or less where the size does not allow that.

        Args:
            n: coded bits.
            k: information bits, fewer than `n`.
            seed: draws the matrix, which is the same on every machine.
        """
        _check_dimension(n, k)
        return cls(construction.irregular_matrix(n, k, seed))

    @classmethod
    @checked
    def regular(cls, n: CodeLength, k: Count, seed: Seed = 0, column_weight: Count = 3) -> "LDPCCode":
        """A code whose columns all have the same weight.

        Args:
            n: coded bits.
            k: information bits, fewer than `n`.
            seed: draws the matrix, which is the same on every machine.
            column_weight: the checks on each bit. It must be odd.
        """
        _check_dimension(n, k)
        random = np.random.RandomState(seed)
        for _ in range(20 * (column_weight % 2)):  # with an even weight the rows always sum to zero
            code = cls(construction.regular_matrix(n, k, column_weight, random))
            if code.k == k:
                return code
        raise SettingError("column_weight", f"{column_weight} gives no ({n}, {k}) code; it must be odd")

    @functools.cached_property
    def circulants(self) -> Lifting | None:
        """The matrix's quasi-cyclic structure, if it has one that the CPU's decoder can use."""
        return find_lifting(self.matrix)

    def repeated(self, count: int) -> "LDPCCode":
        """The code whose codewords are `count` of this one's, side by side."""
        punctured = np.setdiff1d(np.arange(self.n), self.transmitted.cpu().numpy())
        starts = self.n * np.arange(count)[:, None]
        places = (
            (self.information.cpu().numpy() + starts).ravel() if getattr(self, "_own_places", False) else None
        )
        return (
            self
            if count == 1
            else LDPCCode(sparse.block_diag([self.matrix] * count), (punctured + starts).ravel(), places)
        )

    def to_alist(self, path: str | Path) -> None:
        """Write the matrix to `path` as an alist. The format has no place for puncturing."""
        write_alist(self.matrix, Path(path).expanduser())

    def encode_rows(self, bits: Tensor) -> Tensor:
        codeword = torch.cat([bits, self.encoder(bits)], 1)
        in_order = self.leading and isinstance(self.encoder, StaircaseEncoder)
        return codeword if in_order else pick(codeword, self.order)

    def information_part(self, values: Tensor) -> Tensor:
        """The entries [..., k] of `values` [..., n] that belong to information bits."""
        return values[..., : self.k] if self.leading else pick(values, self.information)
