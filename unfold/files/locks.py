"""Locks between processes and nodes. A killed holder never blocks the others for good."""

import errno
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

logger = logging.getLogger(__name__)
_TELL_AFTER = 10.0  # seconds
_HEARTBEAT, _DEAD_AFTER = 5.0, 90.0  # NFS caches a file's time for up to a minute


def _has_flock(folder: Path) -> bool:
    if os.name == "nt":
        return True
    import fcntl

    with (folder / ".probe").open("a+b") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
    return True


@contextmanager
def _lease(path: Path, what: str) -> Iterator[None]:
    """A file that its holder keeps touching. Waiting goes by this node's own clock, since others' may differ."""
    seen, since, told = None, time.monotonic(), False
    while True:
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
        with suppress(FileNotFoundError):
            if (stamp := path.stat().st_mtime_ns) != seen:
                seen, since = stamp, time.monotonic()
            elif time.monotonic() - since > _DEAD_AFTER:
                logger.warning(
                    "%s: its holder gave no sign of life for %g s, so it is taken over", path, _DEAD_AFTER
                )
                path.unlink()
            elif not told and time.monotonic() - since > _HEARTBEAT / 2:
                logger.warning("waiting for another process, which holds %s (%s)", what, path)
                told = True
        time.sleep(_HEARTBEAT / 25)
    released = threading.Event()

    def beat() -> None:
        while not released.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        released.set()
        path.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Hold `path`, and say so if that takes a while. `what` is the thing that it guards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not _has_flock(path.parent):
        with _lease(path.with_name(f"{path.name}.held"), what):
            yield
        return
    lock = FileLock(path)
    try:
        lock.acquire(timeout=_TELL_AFTER)
    except Timeout:
        logger.warning("waiting for another process, which holds %s (%s)", what, path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
