"""Following a grant from slot to slot through a recording."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.core.errors import SettingError
from unfold.core.records import Observation
from unfold.core.tensors import power
from unfold.equalizers.grid.joint import JointEqualizer
from unfold.estimators.lmmse import LMMSEEstimator
from unfold.links.nr import warn_of_shared_rnti
from unfold.receivers.turbo import TurboReceiver
from unfold.recordings.nr.search import DMRSSearch
from unfold.recordings.streams import Tape
from unfold.standards.nr.slot import Slot
from unfold.standards.nr.waveform import Waveform

_ALIKE = 0.8  # the squared correlation of two users' channels, above which one may be heard as the other
_EARLY = 0.2  # of the prefix: the room for paths before the strongest
_STRIDE = 2  # slots searched at a time


@dataclass(frozen=True)
class ReceivedSlot:
    """`start` is the strongest path's, in seconds. The lists have an entry for each user."""

    number: int
    start: float
    offset_hz: float
    crc_ok: list[bool]
    payloads: list[bytes]
    snr_db: list[float]
    channel: Tensor  # the mean over the symbols of each gain's power, [antennas, streams, subcarriers]
    separable: bool  # whether the antennas tell the first user from every other


def _separable(taps: Tensor, layers: int) -> bool:
    """`taps` are [antennas, streams, symbols, subcarriers], and the first `layers` streams are the first user's."""
    overlap = power(torch.einsum("aitk,ajtk->ijtk", taps[:, :layers].conj(), taps[:, layers:])).sum((2, 3))
    energy = power(taps).sum(0)
    most = torch.einsum("itk,jtk->ij", energy[:layers], energy[layers:])
    return bool((overlap < _ALIKE * most).all())


class SlotReceiver:
    """For the slots of one number within the frame."""

    def __init__(self, slot: Slot, receiver: TurboReceiver, size: int) -> None:
        if receiver.genie or isinstance(receiver.equalizer.estimator, LMMSEEstimator):
            raise SettingError(
                "receiver",
                "a recording comes without its channel or its statistics; use joint_trained or ls_lmmse",
            )
        self.slot, self.receiver, self.waveform = slot, receiver, Waveform(slot, size)
        self.search, self.device = DMRSSearch(self.waveform), next(receiver.buffers()).device
        self.meter = JointEqualizer(slot.layout(), layers=0).to(self.device)

    def find(self, tape: Tape, first: int, count: int) -> int | None:
        """The start of a slot, if one of the `count` places from `first` shows its DMRS."""
        start = first + self.search.best_start(tape.read(first, count + self.waveform.length), count)
        return start if self.search.holds_dmrs(tape.read(start, self.waveform.length), count) else None

    def _decode(self, tape: Tape, start: int, offset_hz: float) -> ReceivedSlot:
        wave, slot, early = self.waveform, self.slot, round(_EARLY * self.waveform.prefix)
        grids = wave.demodulate(tape.read(start - early, wave.length), offset_hz)[None]
        seen = Observation(grids.to(self.device), torch.ones(1, device=self.device))
        measured = self.meter.estimates(self.meter.start(seen, None))  # from the DMRS alone
        taps, noise = measured["taps"], measured["noise_variance"]
        if not self.receiver.equalizer.needs_noise:
            decoded = self.receiver(seen)
            if decoded.success.all() and decoded.noise_variance is not None:
                taps, noise = decoded.taps, decoded.noise_variance
        else:  # interpolation needs the strongest path at no delay
            decoded = self.receiver(Observation(wave.delayed(grids, -early).to(self.device), noise))
        channel = power(taps[0]).cpu()[:, :, torch.from_numpy(slot.grid.used.any((0, 2)))].mean(2)
        strength = channel.mean((0, 2)).view(slot.users, -1).mean(1) / noise.cpu().clamp_min(1e-30)
        return ReceivedSlot(
            slot.number,
            start / wave.rate,
            offset_hz,
            decoded.word_success[0].tolist(),
            [np.packbits(own).tobytes() for own in decoded.bits.view(slot.users, -1).cpu().numpy()],
            (10 * strength.clamp_min(1e-10).log10()).tolist(),
            channel,
            _separable(taps[0], slot.layers),
        )

    def decode(self, tape: Tape, start: int, expected_hz: float) -> ReceivedSlot:
        tries = []
        for offset_hz in self.search.offsets(tape.read(start, self.waveform.length), expected_hz):
            tries.append(self._decode(tape, start, offset_hz))
            if all(tries[-1].crc_ok):
                break
        return max(tries, key=lambda each: (sum(each.crc_ok), sum(each.snr_db)))


class _Scrambling:
    """Decodes with the users' own RNTIs, or with the first user's for all if the slots show that they share it.

    A good CRC under a shared RNTI does not show that: the first user's block, heard as another's, has one too.
    """

    def __init__(
        self, own_of: Callable[[int], SlotReceiver], shared_of: Callable[[int], SlotReceiver] | None
    ) -> None:
        self.receiver_of = own_of
        self.shared_of = shared_of and functools.cache(shared_of)

    def decode(self, number: int, tape: Tape, start: int, expected_hz: float) -> ReceivedSlot:
        found = self.receiver_of(number).decode(tape, start, expected_hz)
        if any(found.crc_ok[1:]):
            self.shared_of = None
        if self.shared_of is None or len(found.crc_ok) == 1:
            return found
        shared = self.shared_of(number).decode(tape, start, expected_hz)
        blocks = set(itertools.compress(shared.payloads, shared.crc_ok))
        if len(blocks) < 2 and not (shared.separable and any(shared.crc_ok[1:])):
            return found
        self.receiver_of = self.shared_of
        self.shared_of = None
        return shared


@torch.no_grad()
def receive_slots(
    tape: Tape,
    first: int,
    receiver_of: Callable[[int], SlotReceiver],
    shared_of: Callable[[int], SlotReceiver] | None = None,
) -> Iterator[ReceivedSlot]:
    """Search for the slot numbered `first`, and then follow those after it, skipping any without the DMRS.

    After a whole frame without one, the search starts again. `shared_of` gives receivers for users who all have the
    first one's RNTI, which are tried until a slot shows whether they do.
    """
    receiver_of = functools.cache(receiver_of)
    scrambling = _Scrambling(receiver_of, shared_of)
    wave = receiver_of(first).waveform
    in_frame, stride, reach = 10 * wave.slot.slots_per_ms, _STRIDE * wave.length, wave.size * 3 // 4
    place, offset_hz, number, patience = -wave.size, 0.0, first, 0
    while tape.reaches(place + wave.size):
        tape.forget(place - 2 * wave.size)
        receiver = receiver_of(number if patience else first)
        if not patience:
            if (start := receiver.find(tape, place, stride)) is None:
                place += stride
                continue
            place, number = start, first
        start = receiver.find(tape, place - reach, 2 * reach)
        if start is not None:
            yield (found := scrambling.decode(number, tape, start, offset_hz))
            if not found.separable:
                warn_of_shared_rnti(scrambling.receiver_of(number).slot)
            if any(found.crc_ok):
                place, offset_hz, patience = start, found.offset_hz, in_frame + 1
        place, number, patience = (
            place + receiver.waveform.length,
            (number + 1) % in_frame,
            max(0, patience - 1),
        )
