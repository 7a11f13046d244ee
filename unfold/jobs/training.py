"""One training job: a config, trained into a folder."""

import copy
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfold.config.assemble import build_system, choose_device
from unfold.config.compose import Config
from unfold.config.weights import describe, differences
from unfold.core.checks import checked, within
from unfold.core.errors import SettingError, UnfoldError
from unfold.files.access import fingerprint
from unfold.links.link import Link
from unfold.receivers.checkpoint import Checkpoint
from unfold.training import TrainingSettings, train
from unfold.training.lessons import Lesson
from unfold.training.settings import Decibels
from unfold.training.state import STATE_FILE, load_state


def usual_kinds(only_a_decoder: bool) -> list[str]:
    return ["bp"] if only_a_decoder else ["damping", "onsager", "variance", "llr", "feedback"]


def usual_batch_size(link: Link) -> int:
    return max(4, min(256, 50_000 // link.frame_size))


@checked
def _range(
    link: Link, ebn0_db: list[Decibels] | Decibels | None, snr_db: list[Decibels] | Decibels | None
) -> Any:
    """The least and greatest Eb/N0 among the given levels."""
    given = ebn0_db if snr_db is None else snr_db
    if (ebn0_db is None) == (snr_db is None) or given == []:
        raise SettingError("ebn0_db", "give either it or snr_db, as the range to train over")
    levels: Any = given if isinstance(given, list) else [given]
    levels = levels if snr_db is None else [link.ebn0_db(level) for level in levels]
    return min(levels), max(levels)


def _settings(config: Config, link: Link) -> TrainingSettings:
    given = config if config["ebn0_db"] is not None or config["snr_db"] is not None else config["paper"]
    levels = _range(link, given.get("ebn0_db"), given.get("snr_db"))
    options = {
        key: value for key, value in config["trainer"].items() if key not in ("from_scratch", "variants")
    }
    options["batch_size"] = config["batch_size"] or options["batch_size"] or usual_batch_size(link)
    with within("trainer"):
        return TrainingSettings(levels, seed=config["seed"], **options)


def _listed(variants: Any) -> list[Config]:
    keys = {"link", "ebn0_db", "snr_db"}
    if not isinstance(variants, list) or not all(
        isinstance(each, dict) and each.keys() <= keys and isinstance(each.get("link", {}), dict)
        for each in variants
    ):
        raise SettingError("trainer.variants", "expected a list of {link: {keys}, snr_db: [low, high]}")
    return variants


def _variant(config: Config, changes: Config) -> Lesson:
    levels = {key: changes.get(key) for key in ("ebn0_db", "snr_db")} if changes.keys() - {"link"} else {}
    config = config | levels | {"link": config["link"] | changes.get("link", {}), "checkpoint": None}
    system = build_system(config)
    return Lesson(system.link, system.receiver, _settings(config, system.link))


def stored_config(out: Path) -> Config | None:
    """That of the run which a folder holds."""
    state, best = out / STATE_FILE, out / "receiver.pt"
    if state.exists():
        return load_state(state)["unfold"]["config"]
    return Checkpoint.load(best).config if best.exists() else None


@dataclass(frozen=True)
class TrainingJob:
    config: Config
    out: Path

    def __str__(self) -> str:
        return str(self.out)

    @property
    def device(self) -> str:
        return str(self.config["device"])

    def on(self, device: str) -> "TrainingJob":
        return dataclasses.replace(self, config=self.config | {"device": device})

    @property
    def devices(self) -> int:
        return self.config["trainer"]["devices"]

    def _refuse_other_run(self, config: Config) -> None:
        """Only the number of steps may change when a run continues."""
        if (saved := stored_config(self.out)) is None:
            return
        if "run" not in saved:
            raise UnfoldError(f"{self.out}: holds a run that no config made; choose another out")
        changes: dict[str, Any] = {}
        for group in ("link", "receiver", "trainer", "run"):
            changes |= differences(saved, config, group)
        # The run has its own weights and prior by now, so the shipped ones that it began with may have changed.
        if config["checkpoint"] is None:
            changes.pop("run.checkpoint contents", None)
        if not (config["receiver"].get("prior_file") or saved["receiver"].get("prior_file")):
            changes.pop("run.receiver.prior_file contents", None)
        if changes := {k: v for k, v in changes.items() if k != "trainer.steps" and not k.endswith("_file")}:
            raise UnfoldError(f"{self.out}: holds a run with {describe(changes)}; choose another out")

    def run(self) -> dict[str, Any]:
        """Train, and give the best weights' step and validation result."""
        config = copy.deepcopy(self.config)
        node = config["receiver"]
        if node["learn"] is None:
            node["learn"] = usual_kinds(config["link"]["name"] == "awgn")
        device, system = choose_device(config["device"]), build_system(config)
        settings = _settings(config, system.link)
        variants = [_variant(config, each) for each in _listed(config["trainer"]["variants"])]
        files = {key: fingerprint(path)[:12] for key, path in system.files.items()}
        inputs = {
            key: files.get(key)
            for key in ("link.code_file", "link.channel_file", "receiver.prior_file", "checkpoint")
        }
        config["run"] = {
            "receiver": node["name"],
            "learn": node["learn"],
            "seed": config["seed"],
            "ebn0_db": list(settings.ebn0_db),
            "batch_size": settings.batch_size,
        }
        config["run"] |= {f"{key} contents": digest for key, digest in inputs.items()}
        self._refuse_other_run(config)
        template = Checkpoint({}, config, statistics=system.statistics)
        return train(
            system.link.to(device),
            system.receiver.to(device),
            settings,
            self.out,
            template=template,
            variants=variants,
        ).record
