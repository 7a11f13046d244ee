"""Running the same lines in release 0.1.0, taken from the repository's history, and in this one."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT, _FIRST = Path(__file__).parents[2], "c4d76a7"
_SERVER = """
import sys, timeit, torch, unfold
torch.set_grad_enabled(False)
for line in sys.stdin:
    result = None
    exec(eval(line))
    print(repr(result), flush=True)
"""


class Release:
    """A process that keeps its variables. Calling it runs some lines, and gives their `result`."""

    def __init__(self, root: Path) -> None:
        environment = os.environ | {"PYTHONPATH": str(root)}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            cwd=root,
            env=environment,
            text=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self, lines: str) -> float:
        assert self.process.stdin and self.process.stdout
        print(repr(lines), file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline().replace("None", "nan"))

    def seconds(self, expression: str, times: int) -> float:
        return self(f"result = timeit.timeit(lambda: {expression}, number={times}) / {times}")


@contextmanager
def both_releases() -> Iterator[tuple[Release, Release]]:
    folder = Path(tempfile.gettempdir(), f"unfold-{_FIRST}-{os.getuid()}")  # kept, with its compiled kernels
    if not folder.exists():
        archive = subprocess.run(["git", "archive", _FIRST], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    first, now = Release(folder), Release(ROOT)
    try:
        yield first, now
    finally:
        for each in (first, now):
            each.process.communicate()


def medians(rounds: int, *trials: tuple[Release, str, int]) -> list[float]:
    """Seconds for each expression, which is run so many times in each round, after one round to warm up."""
    times = [[release.seconds(text, count) for release, text, count in trials] for _ in range(rounds + 1)][1:]
    return [sorted(own)[rounds // 2] for own in zip(*times, strict=True)]
