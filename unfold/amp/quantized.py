"""Measurements of one bit or a few."""

import math
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfold.amp.outputs import Output
from unfold.amp.values import as_floats, average, in_precision, squared
from unfold.core.arrays import as_numbers
from unfold.core.checks import Count, NonNegative, Positive, checked
from unfold.core.errors import SettingError

_FAR = 1e100  # the outer cells' edge; infinity would make gradients NaN


def _mills(x: Tensor) -> Tensor:
    return math.sqrt(math.pi / 2) * torch.special.erfcx(x / math.sqrt(2))


def truncated_normal(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and 1 minus the variance, of N(0, 1) between two edges, which may lie far in a tail."""
    flipped = low + high < 0
    near = torch.where(flipped, -high, low).clamp_min(-12)
    far = torch.minimum(torch.where(flipped, -low, high), near.clamp_min(0) + 12)
    decay = ((near - far) * (near + far) / 2).exp()
    height = 1 / (_mills(near) - decay * _mills(far))  # the density at the near edge
    mean = height * (1 - decay)
    return torch.where(flipped, -mean, mean), (mean.square() - height * (near - decay * far)).clamp(0, 1)


def _parts(values: Tensor) -> Tensor:
    """In double precision, with a last dimension for the one or two real parts."""
    values = in_precision(values, torch.float64).resolve_conj()
    return (torch.view_as_real(values) if values.is_complex() else values[..., None]).contiguous()


def _whole(parts: Tensor, like: Tensor) -> Tensor:
    return (torch.complex(*parts.unbind(-1)) if like.is_complex() else parts[..., 0]).to(like.dtype)


class QuantizedOutput(Output):
    """y = Q(Ax + w): only the cell between two thresholds is known, for the real and imaginary parts apart.

    A measurement is the converter's level, which is any one value inside its cell: ±1 for a threshold at 0, or
    what `quantize` gives. It is not the cell's number. With cell (a, b] and the deviation σ of one part of w,

        p(y | z) = Φ((b − z)/σ) − Φ((a − z)/σ)

    Args:
        thresholds: increasing, in the units of Ax. `[0]` keeps the sign, which hides the scale of x, so the
            prior must then state it.
        noise_variance: E|w|² before the converter, without its rounding; 0 for none. None leaves it to EM.
        em: whether EM also tunes a given variance, starting from it.

    Examples:
        >>> QuantizedOutput([0.0], 0.01).quantize([0.3, -2.0]).tolist()
        [1.0, -1.0]
        >>> QuantizedOutput.uniform(2, 0.5, 0.01).quantize([0.3, -2.0]).tolist()
        [0.25, -0.75]
    """

    @checked
    def __init__(
        self, thresholds: Any, noise_variance: NonNegative | None = None, *, em: bool = False
    ) -> None:
        super().__init__(noise_variance, em)
        values = np.atleast_1d(as_numbers("thresholds", thresholds))
        if (
            values.ndim != 1
            or not len(values)
            or values.dtype.kind in "bc"
            or (values[1:] <= values[:-1]).any()
        ):
            raise SettingError("thresholds", "expected a list of real numbers that increase")
        self.thresholds = inner = torch.from_numpy(values.astype(np.float64))
        self._edges = torch.cat([inner.new_tensor([-_FAR]), inner, inner.new_tensor([_FAR])])
        reach = inner.diff()[[0, -1]] / 2 if len(inner) > 1 else torch.where(inner == 0, 1, inner.abs())
        self.levels = torch.cat([inner[:1] - reach[0], (inner[1:] + inner[:-1]) / 2, inner[-1:] + reach[-1]])

    @classmethod
    @checked
    def uniform(
        cls,
        bits: Annotated[Count, Field(le=16)],
        step: Positive,
        noise_variance: NonNegative | None = None,
        *,
        em: bool = False,
    ) -> Self:
        """A converter with 2^bits levels at ±step/2, ±3·step/2, and so on, which clips beyond them.

        Args:
            bits: for each real part.
            step: between thresholds, in the units of Ax.
            noise_variance: E|w|² before the converter. None leaves it to EM.
            em: whether EM also tunes a given variance.
        """
        half = 1 << bits - 1
        output = cls(step * np.arange(1 - half, half), noise_variance, em=em)
        output.levels = step * (torch.arange(-half, half, dtype=torch.float64) + 0.5)
        return output

    def _cells(self, values: Tensor) -> Tensor:
        return torch.bucketize(_parts(values.detach()), self.thresholds.to(values.device))

    def _bounds(self, measurements: Tensor) -> tuple[Tensor, Tensor]:
        cells = self._cells(measurements)
        edges = self._edges.to(measurements.device)
        return edges[cells], edges[cells + 1]

    def quantize(self, values: Any) -> Tensor:
        """The level of each value's cell. It adds no noise.

        Args:
            values: real or complex, of any shape.
        """
        values = as_floats("values", values)
        as_numbers("values", values)
        return _whole(self.levels.to(values.device)[self._cells(values)], values)

    def check(self, measurements: Tensor, knows_power: bool) -> None:
        """Refuse values on a threshold, different values in one cell, and signs without a scale.

        Args:
            measurements: y, [batch, M].
            knows_power: whether the prior states the scale of x.
        """
        levels = _parts(measurements.detach()).unique().cpu()
        cells = torch.bucketize(levels, self.thresholds)
        differ = levels.diff() > 1e-5 * levels[1:].abs()
        if torch.isin(levels, self.thresholds).any() or (differ & (cells.diff() == 0)).any():
            raise SettingError(
                "measurements", "expected one level strictly inside each cell, as output.quantize gives"
            )
        if not (knows_power or self.thresholds.any()):
            raise SettingError("prior", "signs hide the scale of x, so its variance must be given")

    def distance(self, measurements: Tensor, z: Tensor) -> Tensor:
        """The mean squared distance from z to the measured cells, [batch, 1].

        Args:
            measurements: y, [batch, M].
            z: [batch, M].
        """
        parts = _parts(z)
        return average(squared(_whole(parts - parts.clamp(*self._bounds(measurements)), z)))

    def as_gaussian(
        self, measurements: Tensor, prediction: Tensor, variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Values z + noise [batch, M] and that noise's variance [batch, 1], which say as much about z as y does.

        Args:
            measurements: y, [batch, M].
            prediction: the mean of z before y is seen, [batch, M].
            variance: its variance, [batch, 1].
            noise: E|w|², [batch, 1].
        """
        centre = _parts(prediction)
        low, high = self._bounds(measurements)
        deviation = ((variance.double() + noise) / centre.shape[-1]).sqrt()[..., None]
        shift, learned = truncated_normal((low - centre) / deviation, (high - centre) / deviation)
        share = average(learned.flatten(1)).clamp_min(1e-6)
        values = _whole(centre + deviation * shift / share[..., None], prediction)
        return values, ((noise + variance * (1 - share)) / share).to(noise.dtype)

    def expected_noise(self, power: float, variance: float, noise: float, is_complex: bool) -> float:
        """The variance that `as_gaussian` gives on an infinite problem, by numerical integration.

        Args:
            power: E|z|².
            variance: that of z about its prediction.
            noise: E|w|².
            is_complex: whether z is complex.
        """
        deviation = math.sqrt((variance + noise) / (2 if is_complex else 1))
        spread = math.sqrt(max((power - variance) / (variance + noise), 1e-8))  # of p̂, in deviations
        grid = torch.linspace(-8, 8, 161, dtype=torch.float64)
        sums = torch.zeros(2, dtype=torch.float64)
        for edges in (self._edges / deviation).unfold(0, 2, 1).split(1024):
            near = (edges.clamp(-8 * spread, 8 * spread)[..., None] + grid).flatten(1)
            centre = torch.cat([near, (spread * grid).expand(len(edges), -1)], 1).sort().values
            low = edges[:, :1] - centre
            high = edges[:, 1:] - centre
            weight = (torch.special.ndtr(high) - torch.special.ndtr(low)) * (
                -((centre / spread) ** 2) / 2
            ).exp()
            sums += torch.trapezoid(
                torch.stack([weight, weight * truncated_normal(low, high)[1]]), centre
            ).sum(1)
        share = max(float(sums[1] / sums[0]), 1e-12)
        return (noise + variance * (1 - share)) / share
