"""The turbo loop, run on one OFDM symbol after another."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from unfold.coding.bcjr import BCJRDecoder
from unfold.core.depth import current_depth
from unfold.core.records import Decoded, Observation, Sent, true_taps
from unfold.core.stack import for_turn
from unfold.equalizers.ofdm.kalman import KalmanEqualizer
from unfold.receivers.receiver import Step
from unfold.receivers.turbo import TurboReceiver, Turn


class TrackingReceiver(TurboReceiver):
    """Decodes each OFDM symbol of a packet several times, updating the taps after each, then predicts the next.

    Step i holds every symbol's decisions after its i-th decoding. The tracker has still run all iterations
    on the symbols before, so this is better than a receiver that stops at i.

    Args:
        equalizer: the tracker, whose layout gives the convolutional codes.
        turbo_iterations: the decodings of each OFDM symbol. None of them is skipped.
        rule: that of the `BCJRDecoder`, `max-log` or `log-map`.
        **options: the keywords of `TurboReceiver`, except `early_stop`.
    """

    equalizer: KalmanEqualizer
    fixed = ("early_stop", "tolerance")

    def __init__(
        self, equalizer: KalmanEqualizer, turbo_iterations: int = 4, *, rule: Any = "max-log", **options: Any
    ) -> None:
        code = equalizer.layout.code
        super().__init__(
            equalizer, BCJRDecoder(code.body, rule=rule), turbo_iterations, early_stop=False, **options
        )
        self.head_decoder = BCJRDecoder(code.head, rule=rule)

    def track(self, observation: Observation, truth: Sent | None) -> list[tuple[Decoded, Tensor]]:
        """For each turbo iteration on `observation`: the result, and the LLRs [frames, n] that the decoder was given.

        Only a genie looks at `truth`.
        """
        code = self.equalizer.layout.code
        count = current_depth().turbo(self.turbo_iterations, len(self.exchanges))
        observation = self.checked_observation(observation)
        samples = observation.samples.unflatten(1, (code.packets, -1)).flatten(0, 1).split(1, 1)
        told: Any = (
            true_taps(truth).unflatten(1, (code.packets, -1)).flatten(0, 1).split(1, 1)
            if self.genie
            else None
        )
        noise = observation.noise_variance.repeat_interleave(code.packets)
        turns: list[list[Turn]] = [[] for _ in range(count)]
        with self.computing():
            state = self.equalizer.start(
                Observation(samples[0], noise), truth.replace(taps=told[0]) if told and truth else None
            )
            for index in range(code.symbols):
                if index:
                    state = self.equalizer.predict(state, samples[index], told and told[index])
                current: Any = Turn(state)
                for turn in range(count):
                    current = self.advance(current, turn, self.decoder if index else self.head_decoder)
                    turns[turn].append(current)
                posterior = current.decoded.codeword_llr
                feedback = for_turn(self.exchanges, count).feed_back(current.llr, posterior)
                state = self.equalizer.finish(
                    current.equalizer, feedback, (posterior < 0).to(torch.int8), count
                )
                turns[-1][-1] = current.replace(decoded=current.decoded.replace(taps=state.taps))
        return [self._join(symbols, len(observation.samples)) for symbols in turns]

    @staticmethod
    def _join(symbols: list[Any], frames: int) -> tuple[Decoded, Tensor]:
        def joined(tensors: list[Tensor]) -> Tensor:
            return torch.cat(tensors, 1).unflatten(0, (frames, -1)).flatten(1, 2)

        parts = {
            name: joined([getattr(turn.decoded, name) for turn in symbols])
            for name in ("llr", "codeword_llr", "taps")
        }
        return symbols[0].decoded.select(slice(frames)).replace(**parts), joined(
            [turn.llr for turn in symbols]
        )

    def steps(self, observation: Observation, truth: Sent | None = None) -> Iterator[Step]:
        return (Step(None, decoded) for decoded, _ in self.track(observation, truth))
