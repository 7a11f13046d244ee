"""The receivers that `receiver=NAME` builds. Their arguments are the keys of `conf/receiver/NAME.yaml`."""

from typing import Any, Literal

from unfold.core.checks import checked
from unfold.core.errors import SettingError
from unfold.equalizers.decoupled import Demapper, KnownChannel, LassoEqualizer, LMMSEEqualizer, SupportGenie
from unfold.equalizers.dfe import DFEEqualizer
from unfold.equalizers.ep import EPEqualizer
from unfold.equalizers.gamp import GAMPEqualizer
from unfold.equalizers.pbigamp import PBiGAMPEqualizer
from unfold.equalizers.rbp import RBPEqualizer
from unfold.equalizers.sparselift import SparseLiftEqualizer
from unfold.links.link import Link
from unfold.links.precoded import PrecodedLayout
from unfold.links.single_carrier import BlockLayout
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings

_BLOCK_EQUALIZERS = {"pbigamp": PBiGAMPEqualizer, "ep": EPEqualizer}


def _blocks(link: Link) -> BlockLayout:
    if not isinstance(link.layout, BlockLayout):
        raise SettingError("link.precoded_symbols", "only sparselift can undo the precoder; set it to null")
    return link.layout


def _joint_ofdm(
    kind: Any, link: Link, settings: ReceiverSettings, markov: bool, options: dict[str, Any]
) -> Receiver:
    if link.layout.known_bits == 0:
        raise SettingError(
            "link.pilots", "without pilots or training bits the channel's phase is unknowable; set some"
        )
    prior = settings.prior(link, "2GM-nnd" if markov else "2GM-ind")
    equalizer = kind(
        link.layout, prior, early_stop=settings.early_stop, unrolling=settings.unrolling, **options
    )
    return settings.receiver(link, equalizer)


@checked
def bp(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, Demapper(link.layout))


@checked
def gamp(link: Link, settings: ReceiverSettings, markov: bool, **options: Any) -> Receiver:
    return _joint_ofdm(GAMPEqualizer, link, settings, markov, options)


def rbp(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _joint_ofdm(RBPEqualizer, link, settings, False, options)


def lmmse(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return settings.receiver(
        link, LMMSEEqualizer(link.layout, settings.statistics(link).power_profile, **options)
    )


def lasso(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return settings.receiver(link, LassoEqualizer(link.layout, link.channel.taps, **options))


@checked
def support_genie(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, SupportGenie(link.layout, settings.statistics(link).variances[1], False))


@checked
def bit_support_genie(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, SupportGenie(link.layout, settings.statistics(link).variances[1], True))


def pbigamp(link: Link, settings: ReceiverSettings, prior: Any, **options: Any) -> Receiver:
    equalizer = PBiGAMPEqualizer(
        _blocks(link), settings.prior(link, prior), unrolling=settings.unrolling, **options
    )
    return settings.receiver(link, equalizer)


def ep(link: Link, settings: ReceiverSettings, prior: Any, **options: Any) -> Receiver:
    equalizer = EPEqualizer(
        _blocks(link), settings.prior(link, prior), unrolling=settings.unrolling, **options
    )
    return settings.receiver(link, equalizer)


@checked
def td_dfe(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, DFEEqualizer(_blocks(link), link.channel.taps, "time"))


@checked
def fd_dfe(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, DFEEqualizer(_blocks(link), link.channel.taps, "frequency"))


def sparselift(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    if not isinstance(link.layout, PrecodedLayout):
        raise SettingError("link.precoded_symbols", "sparselift needs the precoder; set it to 32, say")
    return settings.receiver(link, SparseLiftEqualizer(link.layout, link.channel.taps, **options))


@checked
def known_channel(link: Link, settings: ReceiverSettings, equalizer: Literal["pbigamp", "ep"]) -> Receiver:
    if not isinstance(link.layout, BlockLayout | PrecodedLayout):
        return settings.receiver(link, KnownChannel(link.layout))
    return settings.receiver(link, _BLOCK_EQUALIZERS[equalizer](_blocks(link), None))
