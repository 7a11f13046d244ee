"""Keeping idle OpenMP threads from spinning.

By default one spins for milliseconds. Beside one other busy process, it then takes the core from the thread that it
waits for, and a run is ten times slower.
"""

import ctypes
import functools
import os
import sys
import threading
import time

_LOOK_EVERY, _CALM_LOOKS = 0.1, 20  # seconds; and looks without a crowd, before spinning is allowed again
_CROWDED = 80  # times a second that our threads lose their cores


def _left_to_us() -> bool:
    return not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys()


def limit_before_pytorch() -> None:
    """GNU OpenMP reads this once, when PyTorch loads it."""
    if _left_to_us() and "torch" not in sys.modules:
        os.environ["GOMP_SPINCOUNT"] = "3000"


class _IdleTeam:
    """GNU OpenMP hardly spins while it has more threads than there are cores, so this is a team that only sleeps.

    Waking threads is slow too, so the team lives only while other processes compete for the cores.
    """

    def __init__(self) -> None:
        self.runtime = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        self.looked_at = time.monotonic()
        self.switches = self._switches()
        self.calm = 0
        self.dismissed: threading.Event | None = None

    @staticmethod
    def _switches() -> int:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_nivcsw

    def _sleep(self, dismissed: threading.Event) -> None:
        nothing = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p)
        self.runtime.GOMP_parallel(nothing, None, self.runtime.omp_get_num_procs() + 1, 0)
        dismissed.wait()  # the team ends with this thread

    def adapt(self) -> None:
        if (seconds := time.monotonic() - self.looked_at) < _LOOK_EVERY:
            return
        before = self.switches
        self.looked_at = self.looked_at + seconds
        self.switches = self._switches()
        self.calm = 0 if self.switches - before > _CROWDED * seconds else self.calm + 1
        if self.calm == 0 and self.dismissed is None:
            self.dismissed = threading.Event()
            threading.Thread(target=self._sleep, args=(self.dismissed,), daemon=True).start()
        elif self.calm >= _CALM_LOOKS and self.dismissed is not None:
            self.dismissed.set()
            self.dismissed = None


@functools.cache
def _team() -> _IdleTeam | None:
    try:
        return _IdleTeam() if sys.platform == "linux" and _left_to_us() else None
    except OSError:  # another OpenMP runtime
        return None


def limit_spinning() -> None:
    """For a program that imported PyTorch first. Call it often."""
    if team := _team():
        team.adapt()
