"""The papers' OFDM receivers, on their links or on a grid. Their arguments are keys of `conf/receiver/NAME.yaml`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.core.checks import checked
from unfold.core.errors import SettingError
from unfold.equalizers.ofdm.decoupled import LassoEqualizer
from unfold.equalizers.ofdm.equalizer import OFDMEqualizer, Start
from unfold.equalizers.ofdm.gamp import GAMPEqualizer
from unfold.equalizers.ofdm.on_grid import OnGrid
from unfold.equalizers.ofdm.pilot_lasso import PilotLasso
from unfold.equalizers.ofdm.rbp import RBPEqualizer
from unfold.equalizers.ofdm.runs import RunLayout
from unfold.equalizers.universal.gamp import UniversalGAMP
from unfold.frames.layout import FrameLayout
from unfold.links.link import Link
from unfold.priors.learned import EMPrior
from unfold.priors.prior import TapPrior
from unfold.priors.statistics import ChannelStatistics
from unfold.receivers.needs import ofdm_layout
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings


def _rows(link: Link, delays: NDArray | None = None) -> tuple[FrameLayout, int]:
    """The layout whose rows each have taps of their own, and how many."""
    if link.layout.kind == "grid":
        runs = RunLayout(link.layout, delays)
        return runs, runs.taps
    if ofdm_layout(link).known_bits == 0:
        raise SettingError(
            "link.pilots", "without pilots or training bits the channel's phase is unknowable; set some"
        )
    return link.layout, link.taps


def _receiver(link: Link, settings: ReceiverSettings, equalizer: OFDMEqualizer) -> Receiver:
    return settings.receiver(
        link, OnGrid(link.layout, equalizer) if link.layout.kind == "grid" else equalizer
    )


@checked
def _with_prior(
    kind: Any, link: Link, settings: ReceiverSettings, markov: bool, start: Start = "zero", **options: Any
) -> Receiver:
    """On a grid, a start from zero would lock on to a wrong channel too often."""
    on_grid = link.layout.kind == "grid"
    kind_of_prior: Any = "2GM-nnd" if markov else "2GM-ind"
    prior: TapPrior
    if on_grid and settings.prior_file:
        statistics = ChannelStatistics.load(settings.prior_file)
        settings.files["receiver.prior_file"] = Path(settings.prior_file)
        layout = _rows(link, np.arange(statistics.taps) - statistics.channel.get("lead", 0))[0]
        prior = statistics.prior(kind_of_prior)
    else:
        layout, taps = _rows(link)
        prior = EMPrior(taps, 3) if on_grid else settings.prior(link, kind_of_prior)
    options |= {"early_stop": settings.early_stop, "unrolling": settings.unrolling}
    return _receiver(link, settings, kind(layout, prior, start="pilots" if on_grid else start, **options))


def gamp(link: Link, settings: ReceiverSettings, markov: bool, **options: Any) -> Receiver:
    return _with_prior(GAMPEqualizer, link, settings, markov, **options)


def rbp(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _with_prior(RBPEqualizer, link, settings, False, **options)


def gamp_universal(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _receiver(link, settings, UniversalGAMP(*_rows(link), unrolling=settings.unrolling, **options))


def lasso(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    if link.layout.kind == "grid":
        return _receiver(link, settings, PilotLasso(RunLayout(link.layout), **options))
    return settings.receiver(link, LassoEqualizer(ofdm_layout(link), link.taps, **options))
