"""Which keys of a config have left their defaults."""

import functools
from typing import Any

from unfold.config import catalog
from unfold.config.compose import Config, compose
from unfold.config.weights import flatten


@functools.cache
def _defaults(link: str, receiver: str) -> dict[str, Any]:
    """A user's own link or receiver has none that we know."""
    names = {"link": link, "receiver": receiver}
    shipped = {group: name for group, name in names.items() if name in catalog.options(group)}
    config = compose([f"{group}={name}" for group, name in shipped.items()])
    return flatten({key: value for key, value in config.items() if key in shipped or key not in names})


def defaults_of(config: Config) -> dict[str, Any]:
    """By dotted key, the values that the config's link and receiver have by themselves."""
    return _defaults(str(config["link"]["name"]), str(config["receiver"]["name"]))


def changed_keys(config: Config, defaults: dict[str, Any] | None = None) -> dict[str, Any]:
    """The dotted keys that differ from those, or from the given `defaults`, with their values."""
    defaults = defaults_of(config) if defaults is None else defaults
    return {key: value for key, value in flatten(config).items() if value != defaults.get(key, value)}
