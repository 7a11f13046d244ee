"""`receiver=irc`."""

from typing import Any

from unfold.equalizers.grid.irc import IRCEqualizer
from unfold.estimators.sparse_bayesian import SparseBayesianEstimator
from unfold.links.link import Link
from unfold.receivers.needs import grid_layout
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings


def irc(link: Link, settings: ReceiverSettings, detector: str = "lmmse", **options: Any) -> Receiver:
    layout = grid_layout(link)
    estimator = SparseBayesianEstimator(layout, layers=0, **options)
    return settings.receiver(link, IRCEqualizer(layout, estimator, detector))
