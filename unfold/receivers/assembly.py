"""Receivers for the user's own frames."""

from typing import Any

from torch import nn

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.code import Code
from unfold.coding.codewords import CodewordsDecoder
from unfold.coding.decoder import Decoder, NoDecoder
from unfold.core.checks import Iterations, checked
from unfold.core.errors import SettingError
from unfold.core.shipped import shipped
from unfold.core.stack import Unrolling
from unfold.core.unused import warn_unused
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.equalizers.universal.own_blocks import OwnBlocksEP
from unfold.estimators.profile import OwnDenoiser
from unfold.frames.blocks import BlockFormat
from unfold.frames.grid import ResourceGrid
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.decoders import decoder_for
from unfold.receivers.turbo import TurboReceiver
from unfold.standards.nr.transport import TransportCode

_DECODER_ITERATIONS = 12
_MAX_OFFSET = 0.04


@checked
def receiver_for(
    grid: ResourceGrid | BlockFormat,
    code: Code,
    *,
    trained: bool = True,
    turbo_iterations: Iterations = 6,
    decoder_iterations: Iterations = _DECODER_ITERATIONS,
    max_doppler: float | None = None,
    max_offset: float = _MAX_OFFSET,
    denoiser: nn.Module | None = None,
) -> TurboReceiver:
    """A receiver that needs only a frame's samples, at any scale and from any number of antennas.

    Call it on complex samples [frames, antennas, symbols or blocks, subcarriers or length], in NumPy or PyTorch.
    In the `Decoded` that it gives, `bits.reshape(frames, streams, -1)` are the messages.

    Args:
        grid: the frame's format. A `BlockFormat` gets `ep_universal`, which warns of `max_doppler` and `max_offset`,
            and refuses a `denoiser`.
        code: an `LDPCCode`, an `NRCode` or a `ConvolutionalCode`. Each stream of a frame carries one codeword.
        trained: whether it has the shipped weights, as `receiver=joint_trained`, or is `receiver=joint`. A
            `BlockFormat` needs them.
        turbo_iterations: at most so many passes of equalizer and decoder.
        decoder_iterations: at most so many layered BP iterations in each.
        max_doppler: the largest Doppler shift to follow, in cycles an OFDM symbol. None is 0.03, or one cycle a
            frame if that is less.
        max_offset: the largest carrier offset to look for, in cycles an OFDM symbol.
        denoiser: your own network, in place of the shipped one. It is put in eval mode, except while it is trained.
            It maps features [rows, 6, delays] to what it adds to the logarithm of each delay's variance, [rows,
            delays] or [rows, 1, delays]. The features are 0.3 times the logarithms of: the new variance, the old one
            and an unsmoothed one, each over the noise's; the new one over its mean; its degrees of freedom; and the
            delays in a resolvable interval.

    Examples:
        One frame of QPSK, behind a gain and a delay that the receiver is not told:

        >>> import numpy as np, unfold
        >>> random, pilots = np.random.default_rng(0), np.zeros((4, 32))
        >>> pilots[0] = 1
        >>> grid = unfold.ResourceGrid(pilots, pilots == 0, unfold.modulation.QAM(4).points())
        >>> code = unfold.LDPCCode.irregular(grid.coded_bits, 96)
        >>> bits = random.integers(2, size=(1, code.k))
        >>> sent = grid.layout(code).modulate(code.encode(bits)).numpy()
        >>> noise = random.normal(size=(*sent.shape, 2)) @ [0.1, 0.1j]
        >>> samples = 3 * np.exp(-0.4j * np.arange(32)) * sent + noise
        >>> np.array_equal(receiver_for(grid, code)(samples).bits, bits)
        True
    """
    if isinstance(code, TransportCode):
        raise SettingError("code", 'a TransportCode belongs to its slot; use unfold.build("link=nr", ...)')
    decoder = decoder_for(code, iterations=decoder_iterations, schedule="layered")
    if decoder_iterations != _DECODER_ITERATIONS and isinstance(decoder, BCJRDecoder | NoDecoder):
        warn_unused("decoder_iterations", "the code is no LDPC code")
    if isinstance(grid, BlockFormat):
        if not trained:
            raise SettingError("trained", "the receiver for blocks has no untrained form")
        if denoiser is not None:
            raise SettingError(
                "denoiser", "is for a ResourceGrid; for blocks, set receiver.equalizer.denoiser"
            )
        if max_doppler is not None:
            warn_unused("max_doppler", "the receiver for blocks holds the channel still within each block")
        if max_offset != _MAX_OFFSET:
            warn_unused("max_offset", "the receiver for blocks does not search for a carrier offset")
        return _block_receiver(grid, code, decoder, turbo_iterations)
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
    decoder = CodewordsDecoder(decoder, grid.streams)
    receiver = TurboReceiver(equalizer, decoder, turbo_iterations, feedback_mix=1.0, passes=passes)
    if weights:
        weights.apply(receiver, decoder=False)
    if denoiser is not None:
        equalizer.denoiser = OwnDenoiser(denoiser).eval()  # type: ignore[assignment]
    return receiver


def _block_receiver(
    blocks: BlockFormat, code: Code, decoder: Decoder, turbo_iterations: int
) -> TurboReceiver:
    weights = Checkpoint.load(shipped("checkpoints") / "ep_universal.pt")
    layers, passes = (weights.config["receiver"][key] for key in ("layers", "distinct_passes"))
    equalizer = OwnBlocksEP(blocks, code, layers=layers, unrolling=Unrolling(True, passes))
    receiver = TurboReceiver(equalizer, decoder, turbo_iterations, passes=passes)
    weights.apply(receiver, decoder=False)
    return receiver
