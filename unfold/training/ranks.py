"""Several ranks on this machine, each a fresh Python process.

Unlike `multiprocessing`, that also works from a notebook, from a launcher's worker, and from a script without a guard.
"""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import cloudpickle
import torch

from unfold.core.errors import UnfoldError, first_line

_PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer);"
    "from unfold.training.ranks import serve; serve(sys.argv[1])"
)


def serve(folder: str) -> None:
    """One rank. It ends with its parent, whose death closes the standard input."""

    def follow_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        pickle.loads(Path(folder, "work").read_bytes())()
    except Exception as error:
        cause = (
            str(error) if isinstance(error, UnfoldError) else f"{type(error).__name__}: {first_line(error)}"
        )
        Path(folder, os.environ["LOCAL_RANK"]).write_text(cause, encoding="utf-8")
        os._exit(1)


def run_ranks(work: Callable[[], object], count: int) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "NODE_RANK": "0"}
    shared |= {"WORLD_SIZE": str(count), "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count))}
    ranks: list[subprocess.Popen[bytes]] = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "work").write_bytes(cloudpickle.dumps(work))
        try:
            for rank in map(str, range(count)):
                environment = dict(os.environ) | shared | {"LOCAL_RANK": rank, "RANK": rank}
                command = [sys.executable, "-c", _PROGRAM, folder]
                ranks.append(
                    subprocess.Popen(
                        command, 0, stdin=subprocess.PIPE, env=environment, start_new_session=True
                    )
                )
                pickle.dump(sys.path, ranks[-1].stdin)  # type: ignore[arg-type]
            while None in (codes := [each.poll() for each in ranks]) and not any(codes):
                time.sleep(0.05)
        finally:
            for each in ranks:
                each.kill()
                each.communicate()
        for index, code in enumerate(codes):
            if code:
                told = Path(folder, str(index))
                cause = told.read_text(encoding="utf-8") if told.exists() else f"it ended with code {code}"
                raise UnfoldError(f"rank {index} of the training failed: {cause}")
