"""Joint channel estimation and detection on any grid, told neither the noise nor the channel's statistics."""

from torch import Tensor, nn

from unfold.core.checks import Probability, checked
from unfold.core.errors import SettingError
from unfold.core.stack import Unrolling
from unfold.equalizers.grid.equalizer import GridEqualizer
from unfold.estimators.oscillators import DriftingOscillator
from unfold.estimators.rounds import Coefficients
from unfold.estimators.sparse_bayesian import Layers, SparseBayesianEstimator
from unfold.frames.layout import FrameLayout

_OF_THE_ESTIMATOR = ("basis", "denoiser", "oscillator", "stack")  # also read and set as the equalizer's own


class JointEqualizer(GridEqualizer):
    """The grid equalizer of `joint`, with a `SparseBayesianEstimator`.

    The first turbo iteration estimates from the pilots and detects. Each later one runs `layers` layers, which
    estimate from the pilots and the soft data, and detect again. Where the grid has few pilots, a frame that the
    first iteration does not decode is also tried as one whose channel holds still.

    Args:
        layout: from `ResourceGrid.layout`.
        layers: in each turbo iteration but the first. With none, the estimate from the pilots stays.
        max_doppler: the largest Doppler shift that the basis is made for, in cycles an OFDM symbol. None is 0.03,
            or one cycle a frame if that is less.
        max_offset: the largest carrier offset looked for, in cycles an OFDM symbol.
        refit: whether a decoded frame's channel and noise are estimated once more, from its bits. Otherwise
            every frame reports the channel that its pilots gave. It changes no bit.
        denoiser: whether a small network corrects the delay profile. Untrained, it changes nothing.
        detector: any module with a detector's `forward`, or a name in `conf/detectors.yaml`.
        oscillator: follows phase and clock through a long frame, in place of the search for `max_offset`.
        unrolling: which layers have parameters of their own.
        estimator: any module with an estimator's `forward`, or a name, in place of the one that the arguments
            describe. A module of your own is still called `layers` times.
    """

    estimator: SparseBayesianEstimator

    @checked
    def __init__(
        self,
        layout: FrameLayout,
        *,
        layers: Layers = 2,
        max_doppler: Probability | None = None,
        max_offset: Probability = 0.04,
        refit: bool = True,
        denoiser: bool = False,
        detector: nn.Module | str = "lmmse",
        oscillator: DriftingOscillator | None = None,
        unrolling: Unrolling = Unrolling(),
        estimator: nn.Module | str | None = None,
    ) -> None:
        if estimator is None or estimator == "sparse_bayesian":
            estimator = SparseBayesianEstimator(
                layout,
                layers=layers,
                max_doppler=max_doppler,
                max_offset=max_offset,
                denoiser=denoiser,
                oscillator=oscillator,
                unrolling=unrolling,
            )
        super().__init__(layout, estimator, detector, layers=layers, refit=refit)

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        return getattr(self.estimator, name) if name in _OF_THE_ESTIMATOR else super().__getattr__(name)

    def __setattr__(self, name: str, value: object) -> None:
        if name not in _OF_THE_ESTIMATOR:
            super().__setattr__(name, value)
        elif isinstance(self.estimator, SparseBayesianEstimator):
            setattr(self.estimator, name, value)
        else:
            raise SettingError(name, "belongs to the built-in estimator, which this receiver does not have")

    def channel(self, estimate: Coefficients) -> Tensor:
        """The gains of the coefficients `estimate`, [frames, antennas, streams, symbols, subcarriers]."""
        return self.estimator.basis.gains(estimate.values, estimate.rotation)

    def phase_turn(
        self, estimate: Coefficients, channel: Tensor, residual: Tensor, mean: Tensor, weight: Tensor
    ) -> Tensor:
        """The phasors by which the `residual` of the `channel` of an `estimate` asks each stream to turn.

        Each element, with the soft symbols `mean`, counts with its `weight`.
        """
        return self.estimator.oscillator.turn(estimate, channel, residual, mean, weight)

    def follow_phase(
        self, estimate: Coefficients, channel: Tensor, residual: Tensor, mean: Tensor, weight: Tensor
    ) -> tuple[Coefficients, Tensor, Tensor]:
        """The `estimate`, `channel` and `residual` after their `phase_turn` for `mean` and `weight`."""
        return self.estimator.follow_phase(estimate, channel, residual, mean, weight)
