"""The channel that a user's file gives a link."""

import logging
from pathlib import Path
from typing import Annotated

from pydantic import Field

from unfold.channels.channel import Channel
from unfold.channels.measured import MeasuredChannel, Scaling
from unfold.channels.replay import ReplayedChannel
from unfold.channels.response_files import Columns
from unfold.channels.soundings import open_sounding, snapshots
from unfold.core import limits
from unfold.core.checks import Antennas, FileName, Natural, Positive, Probability, Taps, checked
from unfold.core.errors import SettingError, UnfoldError
from unfold.files.access import reading

logger = logging.getLogger(__name__)


@checked
def channel_from_file(
    path: FileName,
    taps: Taps,
    *,
    antennas: Antennas | None = 1,
    or_single: bool = False,
    rate: Positive | None = None,
    roll_off: Probability = 0.25,
    moving: bool = False,
    variable: str | None = None,
    columns: Columns = "auto",
    transpose: bool = False,
    scaling: Scaling = "each",
    hydrophones: Annotated[list[Natural], Field(min_length=1, max_length=limits.ANTENNAS)] | None = None,
) -> Channel:
    """For a link of `rate` symbols a second. A sounding is replayed on a `moving` one, and else gives snapshots.

    The link gets the file's first `antennas`. One that has no such setting gives None, and draws from all of an
    array's. With `or_single`, a link of several antennas also takes a file of one.
    """
    path = Path(path)
    wanted = antennas or 1
    allowed = {wanted, 1} if or_single else {wanted}
    if hydrophones and (len(hydrophones) not in allowed or len(set(hydrophones)) < len(hydrophones)):
        raise SettingError(
            "hydrophones", f"must name {wanted} different ones, one for each antenna; got {hydrophones}"
        )
    with reading(path, "a file of impulse responses"), open_sounding(path) as sounding:
        if sounding and variable in (None, "h", "h_hat"):
            chosen = hydrophones or list(range(1 if or_single and sounding.hydrophones == 1 else wanted))
            if max(chosen) >= sounding.hydrophones:
                raise UnfoldError(
                    f"has hydrophones 0 to {sounding.hydrophones - 1}, but {max(chosen)} is asked for"
                )
            if moving and rate and sounding.time_rate and sounding.carrier_hz:
                return ReplayedChannel(sounding, taps, rate, roll_off, chosen, scaling == "each")
            if moving:
                logger.warning(
                    "%s: lacks its rate in time or its carrier, so each response holds still", path
                )
            still = MeasuredChannel(snapshots(sounding, chosen, taps, rate, roll_off), taps, scaling)
            still.path = path
            return still
    if hydrophones:
        raise SettingError("hydrophones", f"{path} is neither a uwa-channels nor a Watermark file")
    channel = MeasuredChannel.from_file(
        path,
        taps,
        variable=variable,
        columns=columns,
        transpose=transpose,
        scaling=scaling,
        rate=rate,
        antennas=antennas,
    )
    if antennas and channel.antennas not in allowed:
        raise UnfoldError(
            f"{path}: holds responses at {channel.antennas} antennas, but the link has {antennas}; "
            "save complex [responses, antennas, taps]"
        )
    return channel
