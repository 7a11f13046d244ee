"""The receivers that `receiver=NAME` builds. Their arguments are the keys of `conf/receiver/NAME.yaml`."""

from typing import Any, Literal

from unfold.core.checks import Iterations, NonNegative, checked
from unfold.core.errors import SettingError
from unfold.equalizers.equalizer import Equalizer
from unfold.equalizers.grid.equalizer import Detector
from unfold.equalizers.ofdm.decoupled import (
    Demapper,
    KnownChannel,
    LassoEqualizer,
    LMMSEEqualizer,
    SupportGenie,
)
from unfold.equalizers.ofdm.gamp import GAMPEqualizer
from unfold.equalizers.ofdm.kalman import KalmanEqualizer
from unfold.equalizers.ofdm.rbp import RBPEqualizer
from unfold.equalizers.single_carrier.dfe import DFEEqualizer
from unfold.equalizers.single_carrier.doppler import DopplerCompensated
from unfold.equalizers.single_carrier.ep import EPEqualizer
from unfold.equalizers.single_carrier.moving import MovingEP
from unfold.equalizers.single_carrier.moving_genie import MovingGenie
from unfold.equalizers.single_carrier.pbigamp import PBiGAMPEqualizer
from unfold.equalizers.single_carrier.pursuit import PursuitEqualizer
from unfold.equalizers.single_carrier.sparselift import SparseLiftEqualizer
from unfold.equalizers.universal.ep import UniversalEP
from unfold.equalizers.universal.gamp import UniversalGAMP
from unfold.links.grid_link import GridLink
from unfold.links.link import Link
from unfold.links.packets import PacketLink
from unfold.links.precoded import PrecodedLayout
from unfold.links.single_carrier import BlockLayout
from unfold.links.underwater import UnderwaterLink
from unfold.receivers import grid
from unfold.receivers.receiver import Receiver
from unfold.receivers.serial import SerialReceiver
from unfold.receivers.settings import ReceiverSettings
from unfold.receivers.tracking import TrackingReceiver

_GENIE_LAYERS = 5


def _blocks(link: Link) -> BlockLayout:
    if not isinstance(link.layout, BlockLayout):
        raise SettingError("link.precoded_symbols", "only sparselift can undo the precoder; set it to null")
    return link.layout


def _need_known_bits(link: Link) -> None:
    if link.layout.known_bits == 0:
        raise SettingError(
            "link.pilots", "without pilots or training bits the channel's phase is unknowable; set some"
        )


def _joint_ofdm(
    kind: Any, link: Link, settings: ReceiverSettings, markov: bool, options: dict[str, Any]
) -> Receiver:
    _need_known_bits(link)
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


def gamp_universal(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    _need_known_bits(link)
    return settings.receiver(
        link, UniversalGAMP(link.layout, link.channel.taps, unrolling=settings.unrolling, **options)
    )


def ep_universal(
    link: Link, settings: ReceiverSettings, doppler_search_hz: float | None, **options: Any
) -> Receiver:
    equalizer = UniversalEP(_blocks(link), link.channel.taps, unrolling=settings.unrolling, **options)
    return _searching(link, settings, equalizer, doppler_search_hz)


def ep_moving(
    link: Link, settings: ReceiverSettings, doppler_search_hz: float | None, **options: Any
) -> Receiver:
    equalizer = MovingEP(_blocks(link), link.channel.taps, unrolling=settings.unrolling, **options)
    return _searching(link, settings, equalizer, doppler_search_hz)


def rbp(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _joint_ofdm(RBPEqualizer, link, settings, False, options)


@checked
def lmmse(
    link: Link,
    settings: ReceiverSettings,
    detector: Detector = "lmmse",
    variance: Literal["model", "genie"] = "model",
) -> Receiver:
    if isinstance(link, GridLink):
        return grid.lmmse(link, settings, detector)
    return settings.receiver(
        link, LMMSEEqualizer(link.layout, settings.statistics(link).power_profile, variance=variance)
    )


def lasso(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return settings.receiver(link, LassoEqualizer(link.layout, link.channel.taps, **options))


@checked
def support_genie(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, SupportGenie(link.layout, settings.statistics(link).variances[1], False))


@checked
def bit_support_genie(link: Link, settings: ReceiverSettings) -> Receiver:
    return settings.receiver(link, SupportGenie(link.layout, settings.statistics(link).variances[1], True))


def _usual_search(link: UnderwaterLink) -> float:
    """In Hz, either way: a quarter beyond the offset at the link's speed, at least 9, and at most 50 cycles a block."""
    cycle = link.symbol_rate / link.layout.length
    offset = abs(link.carrier_offset) * link.symbol_rate
    if offset > 48 * cycle:
        raise SettingError(
            "link.velocity",
            f"shifts the carrier by {offset / cycle:.0f} cycles a block; the search reaches 48",
        )
    return min(max(9.0, 1.25 * offset, offset + cycle / 3), 49.9 * cycle)


@checked
def _searching(
    link: Link, settings: ReceiverSettings, equalizer: Equalizer, doppler_search_hz: NonNegative | None = 0.0
) -> Receiver:
    """The receiver of a single-carrier equalizer, behind a Doppler search where the link has a carrier."""
    if not equalizer.genie and _blocks(link).pilots == 0:
        raise SettingError("link.pilots", "without pilots the channel's phase is unknowable; set some")
    if isinstance(link, UnderwaterLink):
        if doppler_search_hz is None:
            doppler_search_hz = _usual_search(link)
        if doppler_search_hz * link.layout.length > 50 * link.symbol_rate:
            raise SettingError(
                "doppler_search_hz", f"must be at most 50 cycles a block, got {doppler_search_hz:g}"
            )
        reach = doppler_search_hz / link.symbol_rate
        equalizer = DopplerCompensated(equalizer, link.channel.taps, reach, common=link.antennas > 1)
    return settings.receiver(link, equalizer)


def _joint_blocks(
    kind: Any,
    link: Link,
    settings: ReceiverSettings,
    prior: Any,
    doppler_search_hz: float | None,
    **options: Any,
) -> Receiver:
    equalizer = kind(_blocks(link), settings.prior(link, prior), unrolling=settings.unrolling, **options)
    return _searching(link, settings, equalizer, doppler_search_hz)


def pbigamp(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _joint_blocks(PBiGAMPEqualizer, link, settings, **options)


def ep(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    return _joint_blocks(EPEqualizer, link, settings, **options)


def mp_turbo(
    link: Link, settings: ReceiverSettings, doppler_search_hz: float | None, **options: Any
) -> Receiver:
    equalizer = PursuitEqualizer(_blocks(link), link.channel.taps, unrolling=settings.unrolling, **options)
    return _searching(link, settings, equalizer, doppler_search_hz)


@checked
def mmse(link: Link, settings: ReceiverSettings) -> Receiver:
    return _searching(link, settings, PursuitEqualizer(_blocks(link), link.channel.taps, genie=True))


@checked
def zero_forcing(link: Link, settings: ReceiverSettings) -> Receiver:
    return _searching(
        link, settings, PursuitEqualizer(_blocks(link), link.channel.taps, genie=True, zero_forcing=True)
    )


@checked
def em_kalman(
    link: PacketLink,
    settings: ReceiverSettings,
    inner_rule: Literal["log-map", "max-log"] = "max-log",
    serial_iterations: Iterations = 5,
    **options: Any,
) -> Receiver:
    unrolling, channel = settings.unrolling, link.channel
    equalizer = KalmanEqualizer(
        link.layout, channel.profile, channel.correlation, unrolling=unrolling, **options
    )
    count = 1 if equalizer.genie else settings.turbo_iterations
    core = TrackingReceiver(
        equalizer, count, rule=inner_rule, feedback_mix=settings.feedback_mix, passes=unrolling.passes
    )
    if link.code.outer is None:
        return core
    return SerialReceiver(
        core, settings.decoder(link.code.outer), serial_iterations, early_stop=settings.early_stop
    )


def _dfe(
    link: Link, settings: ReceiverSettings, domain: Literal["time", "frequency"], **options: Any
) -> Receiver:
    """Beside a silent guard, the paper's first estimate is LMMSE."""
    layout = _blocks(link)
    if getattr(link, "antennas", 1) > 1:
        raise SettingError(
            "link.antennas", "the decision-feedback baselines have one antenna; try receiver=ep"
        )
    silent = layout.pilots + layout.symbols < layout.length
    profile = settings.statistics(link).power_profile if silent else None
    return settings.receiver(
        link, DFEEqualizer(layout, link.channel.taps, domain, profile=profile, **options)
    )


@checked
def td_dfe(link: Link, settings: ReceiverSettings) -> Receiver:
    return _dfe(link, settings, "time")


@checked
def fd_dfe(link: Link, settings: ReceiverSettings, fill_weak_bins: bool = False) -> Receiver:
    return _dfe(link, settings, "frequency", fill_weak_bins=fill_weak_bins)


def sparselift(link: Link, settings: ReceiverSettings, **options: Any) -> Receiver:
    if not isinstance(link.layout, PrecodedLayout):
        raise SettingError("link.precoded_symbols", "sparselift needs the precoder; set it to 32, say")
    return settings.receiver(link, SparseLiftEqualizer(link.layout, link.channel.taps, **options))


@checked
def known_channel(
    link: Link,
    settings: ReceiverSettings,
    equalizer: Literal["pbigamp", "ep", "mp_turbo"],
    detector: Detector = "lmmse",
) -> Receiver:
    if isinstance(link, GridLink):
        return grid.known_channel(link, settings, detector)
    if isinstance(link, PacketLink):
        return em_kalman(link, settings, genie=True)
    if not isinstance(link.layout, BlockLayout | PrecodedLayout):
        return settings.receiver(link, KnownChannel(link.layout))
    if equalizer == "mp_turbo":
        return mmse(link, settings)
    if equalizer == "ep" and isinstance(link, UnderwaterLink):
        return _searching(link, settings, MovingGenie(link.layout, link.paths, _GENIE_LAYERS, link.shapes))
    return _searching(
        link, settings, (EPEqualizer if equalizer == "ep" else PBiGAMPEqualizer)(_blocks(link), None)
    )
