"""Receivers for a resource grid: `receiver_for`, and those of the grid links' configs."""

from typing import Any

import torch

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.bp import BPDecoder
from unfold.coding.code import Code, Uncoded
from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.decoder import Decoder, NoDecoder
from unfold.coding.ldpc import LDPCCode
from unfold.coding.words import WordsDecoder
from unfold.core.checks import Count, Iterations, checked
from unfold.core.draws import stream
from unfold.core.errors import SettingError
from unfold.core.shipped import shipped
from unfold.equalizers.grid.baselines import GridCovariance, KnownGrid, LeastSquaresGrid, LMMSEGrid
from unfold.equalizers.grid.equalizer import Detector
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.equalizers.stack import Unrolling
from unfold.links.grid import ResourceGrid
from unfold.links.grid_link import GridLink
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings
from unfold.receivers.turbo import TurboReceiver
from unfold.standards.nr.ldpc import NRCode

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


@checked
def receiver_for(
    grid: ResourceGrid,
    code: Code,
    *,
    trained: bool = True,
    turbo_iterations: Iterations = 6,
    decoder_iterations: Iterations = 12,
    max_doppler: float | None = None,
    max_offset: float = 0.04,
) -> TurboReceiver:
    """A receiver that needs only a frame's samples, at any scale and from any number of antennas.

    Args:
        grid: the frame's format.
        code: an `LDPCCode`, an `NRCode` or a `ConvolutionalCode`. Each stream of a frame carries one codeword.
        trained: whether it has the shipped weights, as `receiver=joint_trained`, or is `receiver=joint`.
        turbo_iterations: at most so many passes of equalizer and decoder.
        decoder_iterations: at most so many layered BP iterations in each.
        max_doppler: the largest Doppler shift to follow, in cycles an OFDM symbol. None is 0.03, or one cycle a
            frame if that is less.
        max_offset: the largest carrier offset to look for, in cycles an OFDM symbol.

    Call it on complex samples [frames, antennas, symbols, subcarriers], in NumPy or PyTorch. In the `Decoded`
    that it gives, `bits.reshape(frames, streams, -1)` are the messages.
    """
    layout = grid.layout(code)
    weights = Checkpoint.load(shipped("checkpoints") / "joint_grid.pt") if trained else None
    node: dict[str, Any] = weights.config["receiver"] if weights else {"layers": 2, "distinct_passes": 1}
    passes = node["distinct_passes"]
    equalizer = JointEqualizer(
        layout,
        layers=node["layers"],
        max_doppler=max_doppler,
        max_offset=max_offset,
        denoiser=trained,
        unrolling=Unrolling(trained, max(1, passes - 1)),
    )
    decoder = WordsDecoder(_decoder(code, decoder_iterations), grid.streams)
    receiver = TurboReceiver(equalizer, decoder, turbo_iterations, feedback_mix=1.0, passes=passes)
    if weights:
        weights.apply(receiver, decoder=False)
    return receiver


def _decoder(code: Code, iterations: int) -> Decoder:
    if isinstance(code, LDPCCode):
        return BPDecoder(code, iterations, schedule="layered")
    if isinstance(code, NRCode):
        return code.decoder(iterations, schedule="layered")
    if isinstance(code, ConvolutionalCode):
        return BCJRDecoder(code)
    if isinstance(code, Uncoded):
        return NoDecoder(code.n)
    raise SettingError(
        "code", f"expected an LDPCCode, an NRCode or a ConvolutionalCode, got {type(code).__name__}"
    )
