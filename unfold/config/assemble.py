"""Building links and receivers from a resolved config."""

import importlib
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from unfold.config.compose import Config, given_settings
from unfold.config.origin import remember
from unfold.config.receiver_keys import warn_of_unused_keys
from unfold.config.weights import (
    describe,
    differences,
    keeps_its_prior,
    resolve,
    serves_all,
    warn_of_differences,
)
from unfold.core.checks import within
from unfold.core.errors import SettingError, UnfoldError, first_line
from unfold.kernels.dispatch import use_backend
from unfold.links.link import Link
from unfold.priors.statistics import ChannelStatistics
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.receiver import Receiver
from unfold.receivers.settings import ReceiverSettings


@dataclass(frozen=True)
class System:
    """A link, its receiver, and the files that they were made from, by key."""

    link: Link
    receiver: Receiver
    files: dict[str, Path]
    statistics: ChannelStatistics | None


def choose_device(name: object) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", str(name)):
        raise SettingError("device", f"expected auto, cpu, cuda or cuda:N, got {name!r}")
    device, count = torch.device(str(name)), torch.cuda.device_count()
    if device.type == "cuda" and (device.index or 0) >= count:
        raise SettingError(
            "device", f"{name} was asked for, but PyTorch sees {count} CUDA devices; use device=cpu"
        )
    return device


def _factory(node: Config) -> tuple[Callable[..., Any], Config]:
    """The function that a group's `_target_` names, and the keys to call it with."""
    options = {key: value for key, value in node.items() if key not in ("name", "links", "needs", "_target_")}
    module, _, name = str(node.get("_target_")).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name), options
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingError(
            "_target_", f"cannot import {node.get('_target_')} ({first_line(error)})"
        ) from None


def build_link(config: Config) -> Link:
    with within("link"):
        factory, options = _factory(config["link"])
        if isinstance(form := options.get("code_format"), dict) and set(form.values()) == {None}:
            del options["code_format"]  # a user's own link need not know the key
        return factory(**options)


def build_system(config: Config, unmodelled: Callable[[int], ChannelStatistics] | None = None) -> System:
    """The link and receiver, on the CPU.

    For a channel that is not the link's model, `unmodelled(taps)` stands in where the user gives no prior.
    """
    link_name, node = config["link"]["name"], config["receiver"]
    if link_name not in (node.get("links") or [link_name]):
        raise SettingError(
            "receiver", f"{node['name']} needs link={' or '.join(node['links'])}, not {link_name}"
        )
    with use_backend(config["backend"]):  # checks the name
        pass
    for key in ("compile", "cuda_graph"):
        if not isinstance(config.get(key, False), bool):
            raise SettingError(key, f"should be true or false, got {config[key]!r}")
    link = build_link(config)
    checkpoint = None if config["checkpoint"] is None else Checkpoint.load(config["checkpoint"])
    channel = link.channel.describe() if hasattr(link, "channel") else {}
    own_prior = checkpoint is not None and keeps_its_prior(checkpoint, config, channel)
    measured = checkpoint is not None and checkpoint.channel.get("model") == "measured"
    own_prior = own_prior and (unmodelled is None or measured)
    with within("receiver"):
        factory, options = _factory(node)
        learn = options.pop("learn") or ()
        shared = {
            key: options.pop(key) for key in inspect.signature(ReceiverSettings).parameters if key in options
        }
        settings = ReceiverSettings(**shared)
        settings.known_statistics = checkpoint.statistics if checkpoint and own_prior else None
        if unmodelled and not (own_prior or settings.prior_file or config["link"].get("channel_file")):
            settings.known_statistics = unmodelled(link.channel.taps)
        receiver = factory(link, settings, **options).learn(learn)
    for module in receiver.modules():
        if isinstance(module, Receiver):
            module.backend, module.compile_steps = config["backend"], config["compile"]
    receiver.cuda_graph = config.get("cuda_graph", False)
    files = {
        f"link.{key}": Path(name) for key, name in config["link"].items() if key.endswith("_file") and name
    }
    hydrophones = getattr(getattr(link, "channel", None), "files", ())
    files |= {f"hydrophone {index}": path for index, path in enumerate(hydrophones)}
    if checkpoint is not None:
        files["checkpoint"] = Path(config["checkpoint"])
        try:
            checkpoint.apply(
                receiver,
                prior=own_prior,
                shorter=serves_all(checkpoint.config) and settings.turbo_iterations < node["distinct_passes"],
                decoder=not serves_all(checkpoint.config)
                or "bp" in (checkpoint.config["receiver"].get("learn") or ()),
            )
        except UnfoldError as error:
            changes = differences(checkpoint.config, config, "receiver") or differences(
                checkpoint.config, config, "link"
            )
            cause = f"it was trained with {describe(changes)}" if changes else error
            raise UnfoldError(
                f"{files['checkpoint']}: does not fit: {cause}; to train anew, set trainer.from_scratch=true"
            ) from None
        warn_of_differences(checkpoint, config)
    warn_of_unused_keys(config, link, receiver, settings, checkpoint)
    return System(link, receiver, files | settings.files, settings.known_statistics)


def build(*overrides: str, config_dir: str | Path | None = None) -> tuple[Link, Receiver]:
    """The link and receiver that the command would use with these overrides.

    Args:
        *overrides: each as `key=value`, as on the command line. `unfold list` names the links and receivers.
        config_dir: a folder of your own configs.

    Returns:
        The link and the receiver, both on the config's `device`.

    Examples:
        >>> link, receiver = build("link=awgn", "link.code_length=200", "device=cpu")
        >>> sent, observation = link.simulate(4, ebn0_db=6.0, generator=torch.Generator().manual_seed(0))
        >>> int((receiver(observation).bits != sent.bits).sum())
        0
    """
    config = resolve(overrides, [] if config_dir is None else [Path(config_dir)])
    device, system = choose_device(config["device"]), build_system(config)
    remember(system.link, system.receiver, config, given_settings(overrides), system.files, system.statistics)
    return system.link.to(device), system.receiver.to(device)
