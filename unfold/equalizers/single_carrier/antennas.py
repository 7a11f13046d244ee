"""Several antennas under one set of symbols.

A symbol's values have a row for each block, and an antenna's a row for each block and antenna, with a block's antennas
together. With one antenna the two are the same, and these functions do nothing.
"""

import torch
from torch import Tensor

from unfold.core.tensors import power

# An antenna's correlation between neighbouring samples: over this it is stuck, if another's is under that.
_STUCK, _LIVELY = 0.99, 0.9


def without_stuck_antennas(samples: Tensor) -> Tensor:
    """`samples` [frames, antennas, blocks, N], with silence for each antenna that holds only a constant or a tone.

    It would pass for the clearest of all, and outvote the others.
    """
    given = samples.detach()
    given = (
        given
        / torch.view_as_real(given.resolve_conj()).abs().amax((2, 3, 4)).clamp_min(1e-30)[..., None, None]
    )
    product = (given[..., 1:] * given[..., :-1].conj()).sum((2, 3), keepdim=True)
    powers = power(given)
    strength = (powers[..., 1:] + powers[..., :-1]).sum((2, 3), keepdim=True) / 2
    correlation = power(product).sqrt() / strength.clamp_min(1e-30)
    return samples * ((correlation < _STUCK) | (correlation.amin(1, keepdim=True) > _LIVELY))


def antenna_rows(values: Tensor) -> Tensor:
    """[frames, blocks, N] or [frames, antennas, blocks, N] as [rows, N]."""
    return (values.transpose(1, 2) if values.ndim == 4 else values).flatten(0, -2)


def like_samples(rows: Tensor, samples: Tensor) -> Tensor:
    """The reverse of `antenna_rows`, to the leading dimensions of `samples`."""
    if samples.ndim == 3:
        return rows.unflatten(0, samples.shape[:2])
    return rows.unflatten(0, (len(samples), samples.shape[2], samples.shape[1])).transpose(1, 2)


def to_antennas(values: Tensor, like: Tensor) -> Tensor:
    """Each block's row, once for each of its antennas in `like`."""
    return (
        values
        if values.shape[0] == like.shape[0]
        else values.repeat_interleave(like.shape[0] // values.shape[0], 0)
    )


def over_antennas(values: Tensor, like: Tensor) -> Tensor:
    """The sum over each block's antennas, which leaves the rows of `like`."""
    return values if values.shape[0] == like.shape[0] else values.unflatten(0, (like.shape[0], -1)).sum(1)


def combined(spectrum: Tensor, gain: Tensor, symbols: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Σ trust·H*·(Y − H·X) and Σ trust·|H|² over the antennas, which are all that the samples say of the symbols."""
    residual = torch.addcmul(spectrum, gain, to_antennas(symbols, spectrum), value=-1)
    return over_antennas(gain.conj() * residual * trust, symbols), over_antennas(power(gain) * trust, symbols)
