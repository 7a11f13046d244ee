"""The receivers that `receiver=NAME` builds. Their arguments are the keys of `conf/receiver/NAME.yaml`."""

from typing import Any

from unfold.core.checks import checked
from unfold.core.errors import SettingError
from unfold.equalizers.decoupled import Demapper, KnownChannel, LassoEqualizer, LMMSEEqualizer
from unfold.equalizers.gamp import GAMPEqualizer
from unfold.links.link import Link
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings


def _need_known_bits(link: Link) -> None:
    if link.layout.known_bits == 0:
        raise SettingError(
            "link.pilots", "without pilots or training bits the channel's phase is unknowable; set some"
        )


@checked
def bp(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, Demapper(link.layout))


@checked
def gamp(link: Link, settings: ReceiverSettings, markov: bool, **options: Any) -> Receiver:
    _need_known_bits(link)
    statistics = settings.statistics(link)
    prior = statistics.markov_prior() if markov else statistics.mixture_prior()
    equalizer = GAMPEqualizer(
        link.layout, prior, early_stop=settings.early_stop, unrolling=settings.unrolling, **options
    )
    return settings.receiver(link, equalizer)


def lmmse(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    profile = settings.statistics(link).power_profile
    return settings.receiver(link, LMMSEEqualizer(link.layout, profile, **options))


@checked
def lasso(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return settings.receiver(link, LassoEqualizer(link.layout, link.channel.taps, **options))


@checked
def known_channel(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, KnownChannel(link.layout))
