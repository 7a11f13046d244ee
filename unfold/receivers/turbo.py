"""The turbo loop, which serves every equalizer and decoder."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.coding.decoder import Decoder
from unfold.core.checks import Iterations, NonNegative, Probability, checked
from unfold.core.convergence import iterate_whole_batch
from unfold.core.depth import Depth, at_depth, current_depth
from unfold.core.learnables import Gain, Learnable, is_fixed_at
from unfold.core.records import Decoded, Feedback, Observation, Record, Sent
from unfold.core.stack import for_turn
from unfold.core.tensors import on_host
from unfold.equalizers.equalizer import Equalizer, EqualizerState
from unfold.equalizers.single_carrier.antennas import without_stuck_antennas
from unfold.kernels.dispatch import Backend, fused
from unfold.receivers.constant_words import without_false_success
from unfold.receivers.receiver import Receiver, Step

_LLR_LIMIT = 1e4  # far above any LLR that matters, and low enough for float32 to subtract accurately
_FEEDBACK_LIMIT = 80.0


@fused()
def _passed_on(llr: Tensor, own: Tensor | None, gain: Learnable, limit: float) -> Tensor:
    return ((llr if own is None else llr - own) * gain()).clamp(-limit, limit)


def _words_decoded(decoded: Decoded) -> Tensor:
    return decoded.success.long() if decoded.word_success is None else decoded.word_success.sum(1)


class Exchange(nn.Module):
    """The gains on what one turbo iteration sends to the decoder, and on what it gets from the one before.

    Channel estimation gets extrinsic + mix·(posterior − extrinsic).
    """

    def __init__(self, mix: float, first: bool, reads_belief: bool) -> None:
        super().__init__()
        self.llr, self.feedback, self.mix = Gain("llr"), Gain("feedback"), Learnable("feedback", mix)
        self.feedback.idle, self.mix.idle = first, first or not reads_belief

    def feed_back(self, llr: Tensor, posterior: Tensor) -> Feedback:
        extrinsic = _passed_on(posterior, llr, self.feedback, _FEEDBACK_LIMIT)
        mix = self.mix()
        if is_fixed_at(mix, 0):
            return Feedback(extrinsic, extrinsic)
        return Feedback(extrinsic, torch.addcmul(extrinsic, llr, mix))


@dataclass(frozen=True)
class Turn(Record):
    """The loop's state after a turbo iteration. `llr` is what the decoder was given."""

    equalizer: EqualizerState
    llr: Tensor | None = None
    decoded: Decoded | None = None
    memory: Any = None  # the decoder's


class TurboReceiver(Receiver):
    """Passes extrinsic LLRs between an equalizer and a decoder, up to `turbo_iterations` times.

    Args:
        equalizer: turns the samples and the decoder's feedback into LLRs of the coded bits.
        decoder: of the same coded bits.
        turbo_iterations: the most passes through both.
        early_stop: whether a frame leaves the loop once its parity checks hold, or its soft bits have settled.
        tolerance: the mean change of the soft bits tanh(L/2) that counts as settled. Zero never does.
        feedback_mix: what channel estimation gets, from extrinsic (0) to posterior (1) LLRs.
        passes: how many of the first iterations have gains of their own.
        decoder_limits: fewer decoder iterations for the first turbo iterations, whose LLRs are often too poor to be
            worth more.
        backend: which kernels to use, as in `use_backend`.

    Call it on an `Observation`, or on the samples alone if its equalizer estimates the noise. It gives a `Decoded`.

    Examples:
        >>> import unfold
        >>> link, built = unfold.build("link=awgn", "link.code_length=200", "device=cpu")
        >>> receiver = TurboReceiver(built.equalizer, unfold.BPDecoder(link.code, 10), turbo_iterations=1)
        >>> sent, observation = link.simulate(3, ebn0_db=8.0, generator=torch.Generator().manual_seed(0))
        >>> receiver(observation).success.tolist()
        [True, True, True]
    """

    @checked
    def __init__(
        self,
        equalizer: Equalizer,
        decoder: Decoder,
        turbo_iterations: Iterations = 20,
        *,
        early_stop: bool = True,
        tolerance: NonNegative = 1e-3,
        feedback_mix: Probability = 0.0,
        passes: Iterations = 1,
        decoder_limits: tuple[Iterations, ...] = (),
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.equalizer, self.decoder, self.turbo_iterations = equalizer, decoder, turbo_iterations
        self.early_stop, self.tolerance, self.backend = early_stop, tolerance, backend
        self.genie, self.decoder_limits = equalizer.genie, decoder_limits
        self.exchanges = nn.ModuleList(
            Exchange(
                feedback_mix, index == 0 and (passes > 1 or turbo_iterations == 1), equalizer.reads_belief
            )
            for index in range(passes)
        )

    def checked_observation(self, observation: Observation) -> Observation:
        observation = self.equalizer.checked(observation)
        samples = observation.samples
        if samples.ndim == 4 and samples.shape[1] > 1 and self.equalizer.combines:
            return observation.replace(samples=without_stuck_antennas(samples))
        return observation

    def advance(self, old: Turn, turn: int, decoder: Decoder) -> Turn:
        """Turbo iteration number `turn`, counted from 0: from the loop's `old` state to its next, with `decoder`."""
        depth = current_depth()
        if depth.checkpointing and torch.is_grad_enabled():
            return checkpoint(
                self._advance, old, turn, decoder, depth, use_reentrant=False, preserve_rng_state=False
            )
        return self._advance(old, turn, decoder, depth)

    def _advance(self, old: Turn, turn: int, decoder: Decoder, depth: Depth) -> Turn:
        exchange: Exchange = for_turn(self.exchanges, turn)
        with self.computing(), at_depth(depth):
            if old.llr is None or old.decoded is None:
                noise = old.equalizer.observation.noise_variance
                nothing = noise.new_zeros(()).expand(noise.shape[0], decoder.n)
                feedback = Feedback(nothing, nothing)
            else:
                feedback = exchange.feed_back(old.llr, old.decoded.codeword_llr)
            llr, state = self.equalizer(old.equalizer, feedback, turn)
            llr = _passed_on(llr, None, exchange.llr, _LLR_LIMIT)
            limits = self.decoder_limits
            decoded = decoder.decode_again(llr, old.memory, limits[turn] if turn < len(limits) else None)
        count = torch.full_like(decoded.success, turn + 1, dtype=torch.int64)
        result = decoded.replace(**self.equalizer.estimates(state), turbo_iterations=count, memory=None)
        return Turn(state, llr, result, decoded.memory)

    def _next(self, old: Turn, turn: int) -> Turn:
        """`advance`. In the first iteration, the equalizer's second start stands wherever it decodes more words."""
        new, depth = self.advance(old, turn, self.decoder), current_depth()
        assert new.decoded is not None
        if turn > 0 or depth.training or (on_host(new.decoded.success) and new.decoded.success.all()):
            return new
        with self.computing():
            state = self.equalizer.second_start(old.equalizer)
        if state is None:
            return new
        second = self.advance(old.replace(equalizer=state), turn, self.decoder)
        assert second.decoded is not None
        return second.unless(_words_decoded(second.decoded) <= _words_decoded(new.decoded), new)

    def advice_by_cause(self) -> dict[str, str]:
        return self.equalizer.advice_by_cause()

    def _last_estimates(self, current: Turn, decoded: bool) -> dict[str, Tensor]:
        assert current.decoded is not None
        with self.computing():
            if not decoded:
                return self.equalizer.undecoded_estimates(current.equalizer)
            codeword = (current.decoded.codeword_llr < 0).to(torch.int8)
            return self.equalizer.final_estimates(current.equalizer, codeword)

    def _concluded(self, current: Turn, marked: Tensor, decoded: bool, among: Tensor | None) -> Turn:
        """With the last estimates of the `marked` frames, which have all `decoded` or have all not.

        Only the frames at the indices `among` count, if those are given.
        """
        result = current.decoded
        assert result is not None
        if on_host(marked):
            among = marked.nonzero()[:, 0] if among is None else among[marked[among]]
        if among is not None and len(among) == 0:
            return current
        among = None if among is not None and len(among) == len(marked) else among
        final = self._last_estimates(current if among is None else current.select(among), decoded)
        for name, new in final.items():
            old = getattr(result, name)
            new = new if among is None else old.index_copy(0, among, new)
            final[name] = (
                new if on_host(marked) else torch.where(marked.view(-1, *[1] * (new.ndim - 1)), new, old)
            )
        return current.replace(decoded=result.replace(**final))

    def _last_step(self, current: Turn, early: Tensor | None, leaving: Tensor | None = None) -> Decoded:
        """The result of the frames at `leaving`, or of all. Those that have decoded `early` are refitted."""
        assert current.decoded is not None
        with self.computing():
            decoded = without_false_success(self.equalizer, current.equalizer, current.decoded)
        current = current.replace(decoded=decoded)
        success = decoded.success
        if self.equalizer.refits and early is not None:
            current = self._concluded(current, success & early, True, leaving)
        if self.equalizer.refits and not current_depth().training:
            current = self._concluded(current, ~success, False, leaving)
        assert current.decoded is not None
        return self._shown(current.decoded, current)

    def _shown(self, decoded: Decoded, current: Turn) -> Decoded:
        """A step's result. Only a receiver that goes on from it needs the decoder's memory there."""
        return decoded

    def _finished(self, old: Decoded | None, new: Decoded) -> Tensor:
        if old is None or self.tolerance == 0:
            return new.success
        change = (new.codeword_llr.detach() / 2).tanh() - (old.codeword_llr.detach() / 2).tanh()
        return new.success | (change.abs().mean(1) < self.tolerance)

    def _held_steps(self, current: Turn, count: int) -> Iterator[Step]:
        """The same last results as with early stopping, while every frame runs every iteration."""
        held = None
        for turn in range(count):
            old, current = current, self._next(current, turn)
            current = current if held is None else current.unless(held, old)
            decoded = current.decoded
            assert decoded is not None
            if turn + 1 < count:
                finished = self._finished(old.decoded, decoded)
                held = finished if held is None else held | finished
                yield Step(None, self._shown(decoded, current))
        yield Step(None, self._last_step(current, held))

    def _bits_of_whole_batch(self, observation: Observation) -> Decoded:
        """The decoder's last results alone, as one loop that an export can record."""

        def advance(index: int, old: Turn) -> Turn:
            new = self._next(old, index + 1)
            assert new.decoded is not None
            return new.replace(decoded=new.decoded.replace(turbo_iterations=None))

        def finished(old: Turn, new: Turn) -> Tensor:
            assert new.decoded is not None
            return self._finished(old.decoded, new.decoded)

        with self.computing():
            start = Turn(self.equalizer.start(self.checked_observation(observation), None))
        first, later = advance(-1, start), self.turbo_iterations - 1
        last = iterate_whole_batch(
            advance, first, later, finished if self.early_stop else None, finished(start, first)
        )
        assert last.decoded is not None
        with self.computing():
            return without_false_success(self.equalizer, last.equalizer, last.decoded)

    @property
    def can_fix_shapes(self) -> bool:
        return type(self).steps is TurboReceiver.steps or not self.early_stop

    def steps(self, observation: Observation, truth: Sent | None = None) -> Iterator[Step]:
        return self.turbo_steps(observation, truth, None)

    def turbo_steps(self, observation: Observation, truth: Sent | None, memory: Any) -> Iterator[Step]:
        """`steps` for an `observation` and a genie's `truth`, with a decoder that starts from `memory`."""
        with self.computing():
            current = Turn(
                self.equalizer.start(self.checked_observation(observation), truth if self.genie else None),
                memory=memory,
            )
        frames: Tensor | None = None
        depth = current_depth()
        count = depth.turbo(self.turbo_iterations, len(self.exchanges))
        if depth.fixed_shapes and self.early_stop and depth.early_stop and count > 1:
            yield from self._held_steps(current, count)
            return
        for turn in range(count):
            before, current = current.decoded, self._next(current, turn)
            assert current.decoded is not None
            if turn + 1 == count:
                yield Step(frames, self._last_step(current, None))
                return
            if not (self.early_stop and depth.early_stop):
                yield Step(frames, self._shown(current.decoded, current))
                continue
            finished = self._finished(before, current.decoded)
            staying = (~finished).nonzero()[:, 0]  # the only synchronisation
            if len(staying) == len(finished):
                yield Step(frames, self._shown(current.decoded, current))
                continue
            leaving = finished.int().argsort(descending=True, stable=True)[: len(finished) - len(staying)]
            yield Step(frames, self._last_step(current, finished, leaving))
            if len(staying) == 0:
                return
            current, frames = current.select(staying), staying if frames is None else frames[staying]
