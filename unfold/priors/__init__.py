"""Priors on channel taps, which are the equalizers' denoisers, and fitting them."""

from unfold.priors.learned import EMPrior
from unfold.priors.markov import MarkovPrior
from unfold.priors.mixture import GaussianMixturePrior
from unfold.priors.prior import TapPrior
from unfold.priors.statistics import ChannelStatistics

__all__ = ["ChannelStatistics", "EMPrior", "GaussianMixturePrior", "MarkovPrior", "TapPrior"]
