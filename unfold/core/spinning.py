"""Keeping idle OpenMP threads from spinning.

By default one spins for milliseconds. Beside one other busy process, it then takes the core from the thread that it
waits for, and a run is ten times slower.
"""

import ctypes
import functools
import os
import sys
import threading


def _left_to_us() -> bool:
    return not {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys()


def limit_before_pytorch() -> None:
    """GNU OpenMP reads this once, when PyTorch loads it."""
    if _left_to_us() and "torch" not in sys.modules:
        os.environ["GOMP_SPINCOUNT"] = "3000"


@functools.cache
def limit_spinning() -> None:
    """For a program that imported PyTorch first. GNU OpenMP hardly spins once it has more threads than there are
    cores, so give it a team that only sleeps."""
    if sys.platform != "linux" or not _left_to_us():
        return
    try:
        runtime = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
    except OSError:  # another runtime
        return
    ready, nothing = threading.Event(), ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p)

    def sleep_with_a_team() -> None:
        try:
            runtime.GOMP_parallel(nothing, None, runtime.omp_get_num_procs() + 1, 0)
        finally:
            ready.set()
        threading.Event().wait()

    threading.Thread(target=sleep_with_a_team, name="unfold-idle-team", daemon=True).start()
    ready.wait()
