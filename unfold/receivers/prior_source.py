"""Finding the statistics of a link's channel: in the user's file, among the shipped ones, or by fitting."""

import dataclasses
import logging
from pathlib import Path

from unfold.channels.channel import Channel
from unfold.channels.grid_channel import GridChannel
from unfold.channels.measured import MeasuredChannel
from unfold.channels.sparse import SparseChannel
from unfold.core import limits
from unfold.core.checks import Count, Natural, checked
from unfold.core.draws import stream
from unfold.core.errors import UnfoldError
from unfold.core.shipped import shipped
from unfold.links.link import Link
from unfold.priors.statistics import ChannelStatistics

logger = logging.getLogger(__name__)


@checked
def fit_statistics(channel: Channel, realizations: Count = 10_000, seed: Natural = 0) -> ChannelStatistics:
    """Fit on a measured channel's responses, or on draws of a model that no evaluation shares."""
    if isinstance(channel, MeasuredChannel):
        responses = channel.responses
    else:
        limits.check_size(realizations * channel.taps, limits.ARRAY_VALUES, "taps in all realizations")
        responses = channel.sample(realizations, stream("prior", seed))
    return ChannelStatistics.fit(responses, channel.describe())


def _with_lead(statistics: ChannelStatistics, channel: Channel) -> ChannelStatistics:
    """Release 0.1.0 fitted underwater rays with no room for their precursors. Move such a prior to today's lags."""
    lead = channel.describe().get("lead", 0)
    if statistics.channel.get("model") != "rays" or "lead" in statistics.channel:
        return statistics
    moved = {name: getattr(statistics, name).roll(lead, 1) for name in ("weights", "variances", "switching")}
    return dataclasses.replace(statistics, **moved)


def has_statistics(link: Link) -> bool:
    """Whether it has a channel of impulse responses, on which a prior can be fitted."""
    return hasattr(link, "channel") and not isinstance(link.channel, GridChannel)


def read_statistics(prior_file: str | Path, taps: int) -> ChannelStatistics:
    statistics = ChannelStatistics.load(prior_file)
    if statistics.taps != taps:
        raise UnfoldError(
            f"{prior_file}: is a prior for {statistics.taps} taps, but the link has {taps}; "
            "run fit-prior with this link's settings"
        )
    return statistics


def find_statistics(channel: Channel, prior_file: str | Path | None) -> tuple[ChannelStatistics, Path | None]:
    """The statistics, and the file that they came from."""
    if prior_file is not None:
        return _with_lead(read_statistics(prior_file, channel.taps), channel), Path(prior_file)
    if isinstance(channel, SparseChannel):
        return ChannelStatistics.bernoulli_gaussian(channel.sparsity, channel.variances), None
    for path in sorted((shipped("checkpoints") / "priors").glob("*.pt")):
        statistics = ChannelStatistics.load(path)
        if statistics.channel == channel.describe():
            return statistics, path
    if isinstance(channel, MeasuredChannel):
        logger.warning(
            "no receiver.prior_file: fitting a prior on the %d responses in %s, which also make the frames",
            len(channel.responses),
            channel.path or "the channel",
        )
    else:
        logger.warning("no shipped prior matches this channel: fitting one (keep it with `unfold fit-prior`)")
    return fit_statistics(channel), None
