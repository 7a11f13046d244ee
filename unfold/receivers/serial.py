"""Serial concatenation: the turbo loop between the inner convolutional code and an outer LDPC code."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from unfold.coding.bp import BPDecoder
from unfold.coding.codewords import CodewordsDecoder
from unfold.core.records import Feedback, Observation, Sent
from unfold.core.tensors import pick
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.receivers.tracking import TrackingReceiver
from unfold.receivers.turbo import TurboReceiver


@dataclass(frozen=True)
class _InnerState(EqualizerState):
    llr: Tensor  # of the inner code's bits, as the tracker left them


class _InnerDecoding(Equalizer):
    """To the outer code, the tracker and the inner decoder are its equalizer."""

    reads_belief = False

    def __init__(self, core: TrackingReceiver) -> None:
        super().__init__(core.equalizer.layout)  # type: ignore[arg-type]
        self.core = core
        self.genie = core.genie

    def advice(self) -> str:
        return self.core.equalizer.advice()

    def start(self, observation: Observation, truth: Sent | None) -> _InnerState:
        decoded, llr = self.core.track(observation, truth)[-1]
        return _InnerState(observation, decoded.taps, llr)

    def forward(self, state: _InnerState, feedback: Feedback, turn: int) -> tuple[Tensor, _InnerState]:
        code = self.core.equalizer.layout.code
        prior = pick(feedback.extrinsic, code.order)
        llrs, priors = (
            code.split(state.llr, code.head.n, code.body.n),
            code.split(prior, code.head.k, code.body.k),
        )
        head = self.core.head_decoder.decode(llrs[0].contiguous(), priors[0]).llr
        body = self.core.decoder.decode(llrs[1], priors[1]).llr
        return pick(code.merge(head, body) - prior, code.inverse_order), state


class SerialReceiver(TurboReceiver):
    """Tracks the channel once, then iterates between the two codes until every outer parity check holds.

    A result's `turbo_iterations` counts these serial iterations, and its `decoder_iterations` is the mean
    over the codewords in the last of them. `codeword_llr` is that of the outer codewords.

    Args:
        core: tracks the channel and decodes the inner code of a `PacketLink`.
        decoder: of one word of its outer code, `link.code.outer`.
        serial_iterations: at most so many passes of the two decoders.
        **options: the keywords of `TurboReceiver`, except `tolerance`.
    """

    def __init__(
        self, core: TrackingReceiver, decoder: BPDecoder, serial_iterations: int = 5, **options: Any
    ) -> None:
        outer = CodewordsDecoder(decoder, core.equalizer.layout.code.packets)
        super().__init__(_InnerDecoding(core), outer, serial_iterations, tolerance=0.0, **options)
