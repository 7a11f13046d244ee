"""The papers' OFDM receivers, on their own links or on a grid. The arguments are the keys of `conf/receiver/NAME.yaml`."""

from typing import Any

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
from unfold.receivers.needs import ofdm_layout
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings


def _rows(link: Link) -> tuple[FrameLayout, int]:
    """The layout whose rows each have taps of their own, and how many."""
    if link.layout.kind == "grid":
        runs = RunLayout(link.layout)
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
    """On a grid EM learns the prior. A start from zero would there lock on to a wrong channel too often."""
    layout, taps = _rows(link)
    on_grid = isinstance(layout, RunLayout)
    prior = EMPrior(taps, 3) if on_grid else settings.prior(link, "2GM-nnd" if markov else "2GM-ind")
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
