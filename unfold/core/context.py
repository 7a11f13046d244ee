"""How the run in progress is carried out. Algorithms read it here, so that their signatures need not carry it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Context(threading.local):
    """Each thread has its own. Unlike a `ContextVar`, `torch.compile` can follow it.

    Attributes:
        depth: the `Depth` that limits the run, if any.
        autocast: the caller's types by kind of device, while a receiver has turned autocast off.
        recorder: what an export records the operations with.
    """

    def __init__(self) -> None:
        self.depth: Any = None
        self.autocast: tuple[tuple[str, Any], ...] = ()
        self.recorder: Any = None


context = _Context()


@contextmanager
def changed(name: str, value: Any) -> Iterator[None]:
    """One attribute of the `context` has this `value` inside the block."""
    before = getattr(context, name)
    setattr(context, name, value)
    try:
        yield
    finally:
        setattr(context, name, before)
