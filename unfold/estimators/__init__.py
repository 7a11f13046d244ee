"""Channel estimators for resource grids: from the samples and soft symbols to each element's gain."""

from unfold.estimators.least_squares import LeastSquaresEstimator
from unfold.estimators.sparse_bayesian import SparseBayesianEstimator

__all__ = ["LeastSquaresEstimator", "SparseBayesianEstimator"]
