"""What the equalizers share that estimate an OFDM symbol's taps anew in each turbo iteration."""

from typing import Any, Literal, NamedTuple

from torch import Tensor, nn

from unfold.amp.gamp_step import GAMPMessages, LinearMap, OutputMessage
from unfold.core.records import Feedback, Observation
from unfold.core.tensors import energy
from unfold.equalizers.equalizer import Equalizer, EqualizerState, block_noise
from unfold.equalizers.known_symbols import KnownSymbols, is_mixture, known_symbol_gamp, refit, zero_start
from unfold.equalizers.ofdm.runs import RunLayout, tap_dft
from unfold.equalizers.ofdm.subcarriers import Guard, Subcarriers, guard_floor, zero_forced
from unfold.frames.layout import FrameLayout
from unfold.priors.prior import TapPrior

Start = Literal["zero", "pilots"]
_PILOT_LAYERS = 25
_PILOT_DAMPING = 0.7
_FINAL_LAYERS = 3


class SoftGains(NamedTuple):
    """The demapper's input: samples = s·z + CN(0, noise), with z ~ CN(gain, variance)."""

    samples: Tensor  # [rows, N]
    noise: Tensor  # [rows, N or 1]
    gain: Tensor  # [rows, N]
    variance: Tensor  # [rows, 1]


def as_rows(tensor: Tensor) -> Tensor:
    """[frames, blocks, ...] as [rows, ...]."""
    return tensor.flatten(0, 1)


def noise_ratio(seen: OutputMessage, blocks: int) -> Tensor:
    """Σ|û|²/Σμᵘ for MacKay's update, as the mean over a frame's `blocks`, [rows, 1]. No block counts above 3."""
    ratios = (energy(seen.score) / seen.precision).clamp_max(3).unflatten(0, (-1, blocks))
    return ratios.mean(1).repeat_interleave(blocks, 0)


def pilot_start(given: KnownSymbols, dft: LinearMap, prior: TapPrior) -> GAMPMessages:
    """GAMP on the pilots alone. From x̂ = 0, wrong guesses at the data can outvote a few pilots for good."""
    start = zero_start(prior, given.samples, prior.start(len(given.samples)))
    return known_symbol_gamp(given, start, dft, prior, _PILOT_LAYERS, _PILOT_DAMPING)


class OFDMEqualizer(Equalizer):
    """Demaps with the gains that a subclass estimates, from `length` taps in each row."""

    estimates_noise = False

    def __init__(self, layout: FrameLayout, taps: int) -> None:
        super().__init__(layout)
        self.length = taps

    def _in_each_frame(self, values: Tensor, samples: Tensor) -> Tensor:
        """The layout's `values` [blocks, N] or [N] for each of the rows `samples`."""
        return as_rows(values.expand(self.by_frame(samples).shape))

    def _pilots(self, samples: Tensor, noise: Tensor) -> KnownSymbols:
        return KnownSymbols(samples, noise, self._in_each_frame(self.layout.pilot_symbols(), samples))

    def _subcarriers(self, samples: Tensor, noise: Tensor, llr: Tensor) -> Subcarriers:
        if not isinstance(self.layout, RunLayout):
            return Subcarriers(samples, noise, llr)
        data = self._in_each_frame(self.layout.data, samples)
        return Subcarriers(samples, noise, llr, data, self._pilots(samples, noise).symbols)

    def _soft_gains(self, state: Any, belief: Tensor, turn: int) -> tuple[SoftGains, EqualizerState]:
        """One turbo iteration's estimate, given the bits' LLRs [rows, bits per symbol, N]; and the next state."""
        raise NotImplementedError

    def forward(self, state: Any, feedback: Feedback, turn: int) -> tuple[Tensor, EqualizerState]:
        """The coded bits' extrinsic LLRs [frames, n], and the next state.

        Args:
            state: from `start`, or from the turbo iteration before.
            feedback: the decoder's LLRs, which are zero at first.
            turn: the turbo iteration, from 0.
        """
        prior, belief = self.grids(feedback)
        soft, state = self._soft_gains(state, belief, turn)
        return self.layout.from_grid(self.layout.constellation.demap(*soft, prior)), state

    def equalized(self, state: Any, feedback: Feedback) -> Tensor:
        """Each sample over its estimated gain, [frames, blocks, N].

        Args:
            state: from a turbo iteration.
            feedback: not used.
        """
        return zero_forced(state.observation.samples, self.subcarrier_gains(state))


class MessagePassingEqualizer(OFDMEqualizer):
    """What `GAMPEqualizer` and `RBPEqualizer` share: a prior, a told noise variance, and their starts and ends."""

    stack: Any

    def __init__(
        self,
        layout: FrameLayout,
        prior: TapPrior,
        tolerance: float,
        early_stop: bool,
        start: Start,
        noise_floor: float,
    ) -> None:
        super().__init__(layout, len(prior.power_profile()))
        self.prior = prior
        self.tolerance = tolerance
        self.early_stop = early_stop
        self.from_pilots = start == "pilots" and layout.pilots > 0
        self.least_noise = noise_floor * layout.constellation.unit**2

    @property
    def _guard(self) -> Guard:
        return self.stack.layer(0, 0).guard

    def _suits_kernels(self, layer: type[nn.Module]) -> bool:
        """They run all layers at once on the papers' links. Otherwise each step uses its own twin."""
        plain = self.stack.is_plain(layer) and is_mixture(self.prior)
        return plain and self.layout.constellation.is_square and not isinstance(self.layout, RunLayout)

    def _limits(self) -> tuple[float, float]:
        """For the kernels: the guard's floor, or 0 to clip; and the tolerance, or −1 never to stop early."""
        floor = guard_floor(self.layout) if self._guard == "floor" else 0.0
        return floor, float(self.tolerance) if self.stops_early() else -1.0

    def _noise(self, observation: Observation) -> Tensor:
        return block_noise(observation).clamp_min(self.least_noise)

    def _first_messages(self, observation: Observation) -> GAMPMessages:
        samples = as_rows(observation.samples)
        if not self.from_pilots:
            return zero_start(self.prior, samples, self.prior.start(len(samples)))
        given = self._pilots(samples, self._noise(observation))
        return pilot_start(given, tap_dft(self.layout, self.length), self.prior)

    def _settled(self, old: Any, new: Any) -> Tensor:
        """Whether the taps moved little beside both their size and their remaining uncertainty, [rows]."""
        return (energy(new.taps - old.taps) <= self.tolerance * energy(new.taps).minimum(new.variance))[:, 0]

    def _belief(self, state: Any) -> Tensor | None:
        return None

    def final_taps(self, state: Any, codeword: Tensor) -> Tensor:
        """The taps [frames, blocks, L], fitted again with every symbol known.

        Args:
            state: from the last turbo iteration.
            codeword: the decoded bits, [frames, n].
        """
        symbols = as_rows(self.layout.modulate(codeword))
        given = KnownSymbols(as_rows(state.observation.samples), block_noise(state.observation), symbols)
        dft = tap_dft(self.layout, self.length)
        last = refit(given, as_rows(state.taps), self.prior, self._belief(state), _FINAL_LAYERS, dft)
        return self.by_frame(last.taps)

    def advice(self) -> str:
        """The config keys to try where the channel estimate, and not the noise, loses frames."""
        keys = ["receiver.start=pilots"] if self.layout.pilots and not self.from_pilots else []
        keys += ["receiver.guard=floor with receiver.damping=0.7"] if self._guard == "clip" else []
        return ", ".join([*keys, "more receiver.layers", "or more link.pilots"])
