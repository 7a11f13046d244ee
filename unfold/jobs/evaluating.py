"""One evaluation job: a config, run over its SNRs into a results folder."""

import dataclasses
import hashlib
import json
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from unfold.config.assemble import System, build_system, choose_device
from unfold.config.compose import Config
from unfold.core.checks import Count, Integer, Natural, Real, checked, within
from unfold.core.draws import stream
from unfold.core.errors import SettingError
from unfold.core.version import __version__
from unfold.evaluation.monte_carlo import FrameSource, Stop, default_batch_size, is_finished, simulate_point
from unfold.evaluation.store import Point, ResultFolder
from unfold.evaluation.tally import Tally, score
from unfold.evaluation.trouble import curve_warnings, point_warnings
from unfold.files.access import fingerprint

logger = logging.getLogger(__name__)
Decibels = Annotated[Real, Field(ge=-100, le=200)]
Progress = Callable[[Point, Stop], None]
_SAVE_EVERY = 1.0  # seconds
_TABLES_EVERY = 20.0
_MOST_BATCH_BITS = 1 << 28


@checked
def _stop(frame_errors: Count, max_frames: Count) -> Stop:
    return Stop(frame_errors, max_frames)


@checked
def _check_run(
    ebn0_db: list[Decibels] | None,
    snr_db: list[Decibels] | None,
    seed: Natural,
    batch_size: Count | None,
    shards: Annotated[Integer, Field(ge=1, le=10_000)],
) -> tuple[list[float] | None, list[float] | None]:
    if ebn0_db is not None and snr_db is not None:
        raise SettingError("snr_db", "give either it or ebn0_db")
    if ebn0_db == [] or snr_db == []:
        raise SettingError("ebn0_db" if snr_db is None else "snr_db", "the list is empty")
    return ebn0_db, snr_db


def curve_digest(config: Config, system: System, device_type: str) -> str:
    """A digest of what decides a curve: settings, and the contents (not the names) of files."""
    groups = {
        group: {
            key: value for key, value in config[group].items() if not key.endswith("_file") and key != "learn"
        }
        for group in ("link", "receiver")
    }
    files = {key: fingerprint(path) for key, path in system.files.items()}
    text = json.dumps(
        [
            groups,
            files,
            config["seed"],
            config["backend"],
            config["compile"],
            device_type,
            __version__,
        ],
        sort_keys=True,
    )
    numbers_alike = json.dumps(
        json.loads(text, parse_int=lambda digits: float(digits) if len(digits) < 15 else digits)
    )
    return (
        "c" + hashlib.sha256(numbers_alike.encode()).hexdigest()[:15]
    )  # a letter keeps it text in a spreadsheet


@dataclass(frozen=True)
class Job:
    """`settings` label the job's curve. `shard` is its share of the config's `shards`."""

    config: Config
    settings: dict[str, str]
    shard: int = 0

    def __post_init__(self) -> None:
        self.levels()
        self.stop()

    def _curve_words(self) -> str:
        words = [f"{group}={self.config[group]['name']}" for group in ("link", "receiver")]
        return " ".join([*words, *(f"{name}={value}" for name, value in self.settings.items())])

    def __str__(self) -> str:
        key, values = self.levels()
        words = f"{self._curve_words()} {key}=[{','.join(f'{value:g}' for value in values)}]"
        return words + (f" (shard {self.shard})" if self.config["shards"] > 1 else "")

    @property
    def folder(self) -> ResultFolder:
        return ResultFolder(Path(self.config["out"] or "runs/evaluate"))

    @property
    def device(self) -> str:
        return str(self.config["device"])

    def on(self, device: str) -> "Job":
        return dataclasses.replace(self, config=self.config | {"device": device})

    def levels(self) -> tuple[str, list[float]]:
        """Which of `ebn0_db` and `snr_db` is given, and its values."""
        config = self.config
        given = config if config["ebn0_db"] is not None or config["snr_db"] is not None else config["paper"]
        values = [given.get(key) for key in ("ebn0_db", "snr_db")]
        lists = [value if value is None or isinstance(value, list) else [value] for value in values]
        ebn0_db, snr_db = _check_run(
            lists[0], lists[1], config["seed"], config["batch_size"], config["shards"]
        )
        return ("snr_db", snr_db) if snr_db else ("ebn0_db", ebn0_db or [])

    def stop(self) -> Stop:
        with within("stop"):
            whole, shards = _stop(**self.config["stop"]), self.config["shards"]
        return Stop(
            math.ceil(whole.frame_errors / shards), (whole.max_frames + shards - 1 - self.shard) // shards
        )

    def run(self, progress: Progress = lambda point, stop: None) -> list[str]:
        """Bring every point to its end, and give the points' names."""
        config, folder, stop = self.config, self.folder, self.stop()
        device, system = choose_device(config["device"]), build_system(config)
        link, receiver = system.link.to(device), system.receiver.to(device)
        batch_size = int(config["batch_size"] or default_batch_size(link))
        if min(batch_size, stop.max_frames) * link.frame_size > _MOST_BATCH_BITS * (
            16 if device.type == "cuda" else 1
        ):
            raise SettingError(
                "batch_size", f"{batch_size} frames of {link.coded_bits} bits are too many at once"
            )
        folder.refuse_foreign_table()
        curve, (key, levels), names = curve_digest(config, system, device.type), self.levels(), []
        warm = False
        for level in levels:
            ebn0_db, snr_db = (
                (level, link.snr_db(level)) if key == "ebn0_db" else (link.ebn0_db(level), level)
            )
            point = Point(
                curve, self.shard, config["link"]["name"], config["receiver"]["name"], ebn0_db, snr_db, receiver.genie,
                link.word_bits, hasattr(link, "channel"), self.settings, config, Tally(),
                word_seconds=link.seconds and link.seconds / link.words,
            )  # fmt: skip
            source = FrameSource(link, snr_db, int(config["seed"]), self.shard)
            progress(point, stop)
            with folder.locked(point):
                point = dataclasses.replace(point, tally=folder.tally_of(point))
                if not is_finished(point.tally, stop, source.chunk * link.words):
                    if not warm:  # loads the kernels outside the timing
                        score(receiver, *link.simulate(1, snr_db=snr_db, generator=stream("warm-up")))
                        warm = True
                    self._simulate(point, system, source, batch_size, progress)
                    folder.write_tables(at_most_every=_TABLES_EVERY)
            names.append(point.name)
        self._warn(system, curve, names)
        return names

    def _warn(self, system: System, curve: str, names: list[str]) -> None:
        """Of trouble at this job's points, and along all that the folder holds of its curve."""
        rows = {point.name: point.row() for point in self.folder.points(curve)}
        cures, blocks = system.receiver.cures() | system.link.cures(), system.link.blocks
        lines = [line for name in names if name in rows for line in point_warnings(rows[name], blocks, cures)]
        for line in [*lines, *curve_warnings(list(rows.values()), cures)]:
            logger.warning("%s: %s", self._curve_words(), line)

    def _simulate(
        self, point: Point, system: System, source: FrameSource, batch_size: int, progress: Progress
    ) -> None:
        stop, saved_at, unsaved = self.stop(), time.monotonic(), False
        try:
            for tally in simulate_point(system.receiver, source, stop, batch_size, point.tally):
                point, unsaved = dataclasses.replace(point, tally=tally), True
                progress(point, stop)
                if time.monotonic() - saved_at > _SAVE_EVERY:
                    self.folder.save(point)
                    saved_at, unsaved = time.monotonic(), False
        finally:
            if unsaved:
                self.folder.save(point)
