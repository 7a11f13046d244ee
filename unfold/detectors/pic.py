"""MMSE parallel interference cancellation that also feeds on its own output."""

from torch import Tensor

from unfold.core.checks import Iterations, checked
from unfold.detectors.detector import Detector
from unfold.detectors.lmmse import lmmse_likelihood
from unfold.modulation.constellation import Constellation


class PICDetector(Detector):
    """Runs the `lmmse` detector again, cancelling the soft symbols of the posterior that it has just found.

    Args:
        constellation: the streams' points and their labels.
        iterations: how often it runs. Once is `lmmse`.
    """

    @checked
    def __init__(self, constellation: Constellation, iterations: Iterations = 2) -> None:
        super().__init__(constellation)
        self.iterations = iterations

    def forward(self, y: Tensor, h: Tensor, prior: Tensor) -> Tensor:
        y, h, prior = (each.movedim(1, -1) for each in (y, h, prior))
        extrinsic = prior.new_zeros(())
        for _ in range(self.iterations):
            linear, precision = lmmse_likelihood(self.constellation, y, h, prior + extrinsic)
            extrinsic = self.constellation.llrs(linear, precision, prior)
        return extrinsic.movedim(-1, 1)
