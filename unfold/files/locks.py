"""Locks between processes and nodes. A killed holder never blocks the others for good."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

logger = logging.getLogger(__name__)
_TELL_AFTER = 10.0  # seconds
_HEARTBEAT = 5.0
_DEAD_AFTER = 90.0  # NFS caches a file's time for up to a minute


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


def _lock(path: Path) -> BaseFileLock:
    """Where the file system has no locks, a file that its holder keeps touching."""
    if _has_flock(path.parent):
        return FileLock(path)
    return SoftFileLease(f"{path}.held", lease_duration=_DEAD_AFTER, heartbeat_interval=_HEARTBEAT)


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Hold `path`, and say so if that takes a while. `what` is the thing that it guards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _lock(path)
    try:
        lock.acquire(timeout=_TELL_AFTER)
    except Timeout:
        logger.warning("waiting for another process, which holds %s (%s)", what, path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
