"""To go."""

from unfold.equalizers.grid.equalizer import GridEqualizer
from unfold.estimators.known import KnownChannel
from unfold.estimators.least_squares import LeastSquaresEstimator
from unfold.estimators.lmmse import GridCovariance as GridCovariance
from unfold.estimators.lmmse import LMMSEEstimator


class KnownGrid(GridEqualizer):
    def __init__(self, layout, detector="lmmse"):
        super().__init__(layout, KnownChannel(layout), detector)


class LeastSquaresGrid(GridEqualizer):
    def __init__(self, layout, detector="lmmse", group=None):
        super().__init__(layout, LeastSquaresEstimator(layout, group), detector)


class LMMSEGrid(GridEqualizer):
    def __init__(self, layout, covariance, detector="lmmse"):
        super().__init__(layout, LMMSEEstimator(layout, covariance), detector)
