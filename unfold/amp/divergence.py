"""Telling, without the truth, that an estimate has diverged."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.amp.operator import Operator
from unfold.amp.outputs import GaussianOutput, Output
from unfold.amp.records import State
from unfold.amp.values import average, squared

# How many times its expected size each of these may be.
_MISFIT = 10.0
_JUMP = 30.0
_SWING = 0.6
_GROWTH = 30.0


@torch.no_grad()
def has_diverged(first: State, latest: Sequence[State], operator: Operator, output: Output) -> Tensor:
    """Whether each row fails a test, or is not finite, [batch]. `latest` is the last three states.

    The estimate must fit the measurements, and neither jump nor swing back, to within its variance. EM can
    excuse any misfit by raising the variances, so their size and the estimate's are bounded too.
    """
    earlier, before, last = latest
    y = last.measurements
    noise = last.noise_variance
    width = operator.shape[1]
    row_energy = operator.entry_power * width
    rounding = 100 * last.noise_floor
    misfit = output.distance(y, operator.forward(last.estimate))
    fits = misfit <= _MISFIT * (noise + row_energy * average(last.variance)) + rounding
    variance = average(before.variance + last.variance) + (10 * noise / width + rounding) / row_energy
    one_step, two_steps = (average(squared(last.estimate - old.estimate)) for old in (before, earlier))
    steady = one_step <= torch.where(two_steps < one_step, _SWING, _JUMP) * variance
    if isinstance(output, GaussianOutput):
        bounded = misfit <= 2 * output.power(y) + rounding
    else:
        expected = average(first.variance) + first.noise_variance / row_energy
        bounded = average(squared(last.estimate)) + noise / row_energy <= _GROWTH * expected
    return ~(fits & steady & bounded & variance.isfinite())[:, 0]
