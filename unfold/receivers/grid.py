"""The receivers of the grid links' configs."""

from typing import Any

import torch

from unfold.core.checks import Count, checked
from unfold.core.draws import stream
from unfold.core.stack import Unrolling
from unfold.equalizers.grid.baselines import GridCovariance, KnownGrid, LeastSquaresGrid, LMMSEGrid
from unfold.equalizers.grid.equalizer import Detector
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.links.grid_link import GridLink
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings

_EXAMPLES = 1024


def joint(link: GridLink, settings: ReceiverSettings, **options: Any) -> Receiver:
    passes = max(1, settings.unrolling.passes - 1)  # the first turbo iteration has no layers
    return settings.receiver(
        link,
        JointEqualizer(link.layout, unrolling=Unrolling(settings.unrolling.per_layer, passes), **options),
    )


@checked
def ls_lmmse(
    link: GridLink, settings: ReceiverSettings, detector: Detector, pilot_group: tuple[Count, Count] | None
) -> Receiver:
    return settings.receiver(link, LeastSquaresGrid(link.layout, detector, pilot_group))


def channel_covariance(link: GridLink) -> GridCovariance:
    """Measured on channels that no evaluation draws, with the radio's timing error and oscillator."""
    generator, step = stream("covariance"), max(1, (1 << 21) // link.frame_size)
    used, examples = link.layout.grid.used, []
    rows, columns = used.any(2).argmax(1), used.any(1).argmax(1)
    for _ in range(-(-_EXAMPLES // step)):
        channel = link.draw_channel(min(step, _EXAMPLES), generator)
        if link.radio.turns:
            channel = (
                channel
                * link.radio.oscillator(len(channel), channel.shape[3], generator).mean(-1)[
                    :, None, None, :, None
                ]
            )
        own = list(zip(channel.unbind(2), rows, columns, strict=True))
        examples.append(
            (
                torch.stack([gains[:, 0, row] for gains, row, _ in own], 1),
                torch.stack([gains[..., column] for gains, _, column in own], 2).flatten(0, 1),
                channel[:, :, 0, rows[0], :: -(-channel.shape[-1] // 16)].mT.flatten(0, 1),
            )
        )
    return GridCovariance.of(*(torch.cat(each) for each in zip(*examples, strict=True)))


@checked
def lmmse(link: GridLink, settings: ReceiverSettings, detector: Detector) -> Receiver:
    return settings.receiver(link, LMMSEGrid(link.layout, channel_covariance(link), detector))


@checked
def known_channel(link: GridLink, settings: ReceiverSettings, detector: Detector) -> Receiver:
    return settings.receiver(link, KnownGrid(link.layout, detector))
