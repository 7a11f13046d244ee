"""The immutable records that pass between links, equalizers and decoders."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfold.core.arrays import as_tensor
from unfold.core.errors import UnfoldError
from unfold.core.tensors import on_host


@dataclass(frozen=True)
class Record:
    """A group of tensors that share their first dimension. Fields may be records too, or None."""

    def replace(self, **changes: Any) -> Self:
        """A copy in which the fields named in `changes` have new values."""
        return dataclasses.replace(self, **changes)

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, together with the matching tensors of `others`."""
        changes: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Tensor | Record):
                rest = [getattr(other, field.name) for other in others]
                changes[field.name] = (
                    function(value, *rest) if isinstance(value, Tensor) else value.map(function, *rest)
                )
        return self.replace(**changes)

    def select(self, index: Tensor | slice) -> Self:
        """The frames at `index`."""
        if isinstance(index, slice):
            return self.map(lambda tensor: tensor[index])
        return self.map(lambda tensor: tensor.index_select(0, index))

    def to(self, device: torch.device | str | torch.dtype, dtype: torch.dtype | None = None) -> Self:
        """On another `device`, or in the precision `dtype`, which may also be given alone.

        Complex values stay complex, and whole numbers whole.
        """
        place, precision = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        if precision not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise UnfoldError(f"a record is kept in float32 or float64, got {precision}")

        def moved(tensor: Tensor) -> Tensor:
            if precision is None or not (tensor.is_complex() or tensor.is_floating_point()):
                return tensor.to(device=place)
            real = precision.to_real()
            return tensor.to(device=place, dtype=real.to_complex() if tensor.is_complex() else real)

        return self.map(moved)

    def unless(self, keep: Tensor, old: Self) -> Self:
        """This record, except for the frames where `keep` is true: those come from `old`."""
        if on_host(keep) and not keep.any():
            return self
        return self.map(
            lambda a, b: a if a is b else torch.where(keep.view(-1, *[1] * (a.ndim - 1)), b, a), old
        )

    def join(self, *others: Self) -> Self:
        """This record's frames followed by those of `others`."""
        return self.map(lambda *tensors: torch.cat(tensors), *others) if others else self


def mapped(values: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """`function` of a tensor, or of each one in a record."""
    return values.map(function) if isinstance(values, Record) else function(values)


@dataclass(frozen=True)
class Observation(Record):
    """All that a receiver sees of a batch of frames. NumPy arrays and lists become tensors.

    Attributes:
        samples: complex [frames, blocks, samples per block]; from several antennas, with their axis second. On a
            grid, [frames, antennas, symbols, subcarriers].
        noise_variance: per complex sample, linear and on the samples' scale, [frames].

    Examples:
        >>> import numpy as np
        >>> observation = Observation(np.ones((4, 1, 64), np.complex64), [0.1, 0.1, 0.2, 0.2])
        >>> observation.select(slice(2)).samples.shape
        torch.Size([2, 1, 64])
    """

    samples: Tensor
    noise_variance: Tensor

    def __post_init__(self) -> None:
        for name in ("samples", "noise_variance"):
            if isinstance(value := getattr(self, name), np.ndarray | list):
                object.__setattr__(self, name, as_tensor(name, value))


@dataclass(frozen=True)
class Sent(Record):
    """The truth behind an observation.

    Attributes:
        bits: information bits, int8, [frames, k].
        codeword: coded bits before interleaving, int8, [frames, n].
        symbols: complex [frames, blocks, symbols per block]. On a grid, [frames, streams, symbols, subcarriers].
        taps: complex [frames, blocks, taps]; at several antennas, with their axis second. On a grid it is each
            element's gain, as in `Decoded`. None on a link without fading.
        carrier_offset: in cycles per sample, [frames]; None on a link without one.
        drift: the power of the samples that `taps` and the offset do not explain, [frames, blocks]; None if they
            explain all.
        paths: the rest of the truth about a channel that moves, in the link's own form.
    """

    bits: Tensor
    codeword: Tensor
    symbols: Tensor
    taps: Tensor | None = None
    carrier_offset: Tensor | None = None
    drift: Tensor | None = None
    paths: Any = None


@dataclass(frozen=True)
class Feedback(Record):
    """What the decoder tells the equalizer about the coded bits, as LLRs.

    Attributes:
        extrinsic: the decoder's own share, which is the prior for demapping, [frames, n].
        belief: what channel estimation goes by: the extrinsic or the posterior LLRs, or a mix of them, [frames, n].
    """

    extrinsic: Tensor
    belief: Tensor


@dataclass(frozen=True)
class Decoded(Record):
    """A receiver's or decoder's result.

    Attributes:
        llr: posterior LLRs of the information bits, log P(0)/P(1), [frames, k].
        codeword_llr: posterior LLRs of the coded bits, [frames, n].
        success: whether every parity check holds, [frames]. Always false for a code without checks.
        decoder_iterations: iterations of the last decoder run, [frames].
        turbo_iterations: equalizer and decoder passes spent on each frame, [frames]; None from a decoder alone.
        taps: the channel estimate, complex [frames, blocks, taps]; at several antennas, with their axis second. On a
            grid it is each element's gain, [frames, antennas, streams, symbols, subcarriers]. None without fading.
        on_edge: whether a block's search for the carrier offset ended on its edge, [frames, blocks]; None without one.
        noise_variance: as estimated, on the samples' scale, [frames]; None from a receiver that is told it.
        word_success: `success` of each stream's or user's codeword, [frames, words]; None from a plain decoder.
        transmissions: how many each word took, [frames, words]; None without retransmissions.
        memory: the decoder's own record for its next run, if it keeps one.
    """

    llr: Tensor
    codeword_llr: Tensor
    success: Tensor
    decoder_iterations: Tensor
    turbo_iterations: Tensor | None = None
    taps: Tensor | None = None
    on_edge: Tensor | None = None
    noise_variance: Tensor | None = None
    word_success: Tensor | None = None
    transmissions: Tensor | None = None
    memory: Any = None

    @property
    def channel(self) -> Tensor | None:
        """`taps`, under the name that suits a grid."""
        return self.taps

    @property
    def bits(self) -> Tensor:
        """Hard decisions on the information bits, int8, [frames, k]."""
        return (self.llr < 0).to(torch.int8)
