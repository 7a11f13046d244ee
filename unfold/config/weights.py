"""Choosing trained weights for a config, and letting their settings fill it in."""

import copy
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfold.config import catalog, overrides
from unfold.config.compose import Config, compose, lookup
from unfold.config.upgrades import upgraded, upgraded_channel
from unfold.core.errors import SettingError, UnfoldError
from unfold.core.identity import changed, describe, flatten
from unfold.core.shipped import shipped
from unfold.core.version import __version__
from unfold.receivers.checkpoint import Checkpoint

logger = logging.getLogger(__name__)
_NOT_SETTINGS = ("name", "links", "_target_", "prior_file", "refit")


def upgraded_for(config: Config, saved: Config) -> Config:
    """A stored config in today's keys. Up to 0.3.0 the default RNTI was 1, which therefore meets today's default."""
    saved = upgraded(saved)
    is_old = "source" not in saved.get("run", {})
    if is_old and saved.get("link", {}).get("rnti") == 1 and config["link"].get("rnti") is None:
        return saved | {"link": saved["link"] | {"rnti": None}}
    return saved


def differences(saved: Config, config: Config, group: str) -> dict[str, tuple[Any, Any]]:
    """The keys of a group whose values differ, each with its saved and its present value."""
    old, new = (flatten(each.get(group, {}), f"{group}.") for each in (upgraded_for(config, saved), config))
    ignored = (f"{group}._target_", "receiver.name", "receiver.links", "receiver.learn")
    return {key: pair for key, pair in changed(old, new).items() if key not in ignored}


def family(config: Config) -> str:
    return str(config["receiver"]["name"]).removesuffix("_trained")


def serves_all(saved: Config) -> bool:
    """Whether weights were trained on several links at once, to serve any."""
    return bool(saved.get("trainer", {}).get("variants"))


def _distance(saved: Config, config: Config) -> float:
    """Each differing key counts: a number by its relative change, anything else as 1."""
    pairs = differences(saved, config, "link").values()
    return sum(abs(a - b) / (abs(a) + abs(b)) if {type(a), type(b)} <= {int, float} else 1 for a, b in pairs)


def nearest_shipped(config: Config) -> Path | None:
    """The shipped weights for this receiver and link whose settings are closest."""
    saved = {
        path: Checkpoint.load(path).config
        for path in sorted(shipped("checkpoints").glob(f"{family(config)}*.pt"))
    }
    fitting = [
        path
        for path, own in saved.items()
        if family(own) == family(config)
        and (serves_all(own) or own["link"]["name"] == config["link"]["name"])
    ]
    return min(fitting, key=lambda path: _distance(saved[path], config), default=None)


def resolve(
    arguments: Sequence[str],
    folders: Sequence[Path] = (),
    training: bool = False,
    continuing: Config | None = None,
) -> Config:
    """The composed config, with `checkpoint` chosen and its receiver's settings taken over.

    A setting that the user gave, on the command line or in an experiment, wins over the checkpoint's. With
    `untrained`, only the settings are taken. `continuing` is the config of an unfinished training, whose settings
    stand in for those of the shipped weights and for the defaults, if another release began it.
    """
    if continuing and continuing.get("run", {}).get("release") == __version__:
        continuing = None
    config = compose(arguments, folders)
    link, name = config["link"]["name"], config["receiver"]["name"]
    if not isinstance(config["untrained"], bool):
        raise SettingError("untrained", f"should be true or false, got {config['untrained']!r}")
    initial = training and (config["trainer"]["from_scratch"] or continuing is not None)
    if config["checkpoint"] is None and name.endswith(("_trained", "_universal")) and not initial:
        path = nearest_shipped(config)
        if path is None and not training and not config["untrained"]:
            raise SettingError(
                "receiver",
                f"{name} has no shipped weights for {link}; run `unfold train`, then give checkpoint=",
            )
        config["checkpoint"] = path and str(path)
    source = config["checkpoint"]
    saved = upgraded(Checkpoint.load(source).config if source else continuing or {})
    if config["untrained"]:
        config["checkpoint"] = None
    if "receiver" not in saved:
        return config
    if family(saved) != family(config):
        if source is None:
            return config
        trained = f"{family(saved)}_trained"
        fitting = trained if trained in catalog.options("receiver", folders) else family(saved)
        raise UnfoldError(f"{source}: holds weights for {family(saved)}; use receiver={fitting}")
    typed = [overrides.split(argument)[0] for argument in arguments]
    usual, present = (
        flatten(each["receiver"], "receiver.")
        for each in (compose([f"link={link}", f"receiver={name}"], folders), config)
    )
    for key, value in flatten(saved["receiver"], "receiver.").items():
        *path_to, last = key.split(".")
        given = any(f"{key}.".startswith(f"{each}.") for each in typed if each != "receiver") or present.get(
            key
        ) != usual.get(key)
        if key in present and not given and last not in _NOT_SETTINGS and (training or last != "learn"):
            lookup(config, path_to)[last] = copy.copy(value)
    return config


def keeps_its_prior(checkpoint: Checkpoint, config: Config, channel: dict[str, Any]) -> bool:
    """Whether the checkpoint's prior serves: it was made for this channel, or both are sets of measurements."""
    changes = differences(checkpoint.config, config, "receiver")
    if config["receiver"].get("prior_file") or {"receiver.prior", "receiver.markov"} & changes.keys():
        return False
    both_measured = all(each.get("model") == "measured" for each in (checkpoint.channel, channel))
    pooled = str(config["receiver"].get("prior")).endswith(("-iid", "-EM"))  # such a prior knows no lags
    made_for = upgraded_channel(checkpoint.channel, channel) if pooled else checkpoint.channel
    return made_for == channel or (both_measured and checkpoint.channel["taps"] == channel["taps"])


def warn_of_differences(checkpoint: Checkpoint, config: Config) -> None:
    if serves_all(checkpoint.config):
        return
    changes = differences(checkpoint.config, config, "link") | differences(
        checkpoint.config, config, "receiver"
    )
    if "link.name" in changes:
        changes = {"link": changes["link.name"]}
    if changes := {
        key: pair for key, pair in changes.items() if not key.endswith(("early_stop", "prior_file"))
    }:
        logger.warning("%s was trained with %s", Path(config["checkpoint"]).name, describe(changes))
