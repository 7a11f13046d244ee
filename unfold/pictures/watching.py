"""Running a turbo loop one iteration at a time, on frames that no evaluation draws."""

from collections.abc import Iterator

from unfold.core.context import changed
from unfold.core.draws import stream
from unfold.core.errors import SettingError
from unfold.core.records import Observation, Sent
from unfold.links.link import Link
from unfold.receivers.receiver import Receiver
from unfold.receivers.turbo import TurboReceiver, Turn


class NothingToDraw(SettingError):
    """A picture does not apply to this link or receiver."""


def frames_for(link: Link, ebn0_db: float, seed: int, count: int) -> tuple[Sent, Observation]:
    return link.simulate(count, ebn0_db, generator=stream("pictures", seed, device=link.anchor.device))


def turbo_loop(receiver: Receiver) -> TurboReceiver:
    if not isinstance(receiver, TurboReceiver) or type(receiver).steps is not TurboReceiver.steps:
        raise NothingToDraw("receiver", f"a {type(receiver).__name__} is no single turbo loop")
    return receiver


def turns(receiver: TurboReceiver, sent: Sent, observation: Observation) -> Iterator[Turn]:
    """The state after each turbo iteration, until all frames have decoded. None leaves before that."""
    current = receiver.start(observation, sent)
    for turn in range(receiver.turbo_iterations):
        with changed("outputs", "equalized"):
            current = receiver.advance(current, turn, receiver.decoder)
        yield current
        if current.decoded.success.all():
            return
