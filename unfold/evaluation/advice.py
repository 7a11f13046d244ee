"""Fitting a warning's advice to the link and the receiver at hand."""

import re
from typing import Any

import yaml

from unfold.links.link import Link
from unfold.receivers.receiver import Receiver

_SETTING = re.compile(r"\b(link|receiver)((?:\.[a-z_]\w*)+)(?:=(\S+))?")
_OTHER_RECEIVER = re.compile(r"\breceiver=(\w+)")
_BETWEEN_SUGGESTIONS = re.compile(r", (?![^\[]*\])")  # not inside a list
_ABSENT = object()


def _value(config: dict[str, Any], group: str, path: str) -> Any:
    node = config.get(group, _ABSENT)
    for name in path.split(".")[1:]:
        node = node.get(name, _ABSENT) if isinstance(node, dict) else _ABSENT
    return node


def _can_be_followed(suggestion: str, config: dict[str, Any]) -> bool:
    """Its keys must exist, and it must change something."""
    for group, path, wanted in _SETTING.findall(suggestion):
        value = _value(config, group, path)
        if value is _ABSENT or (wanted and value == yaml.safe_load(wanted)):
            return False
        if group + path == "receiver.layers" and config.get("checkpoint"):  # the weights fix the depth
            return False
    if other := _OTHER_RECEIVER.search(suggestion):
        return bool(config) and other[1] != config["receiver"]["name"].removesuffix("_trained")
    return True


def _fitted(advice: str, config: dict[str, Any]) -> str:
    if _value(config, "link", ".pilots") is _ABSENT:  # the frame has pilots, though no key counts them
        advice = re.sub(r"\blink\.pilots\b", "pilots", advice)
    suggestions = [each.removeprefix("or ") for each in _BETWEEN_SUGGESTIONS.split(advice)]
    kept = [each for each in suggestions if _can_be_followed(each, config)]
    return ", ".join([*kept[:-1], f"or {kept[-1]}"] if len(kept) > 1 else kept)


def advice_at_hand(link: Link, receiver: Receiver, config: dict[str, Any]) -> dict[str, str]:
    """What to try for each kind of trouble, without the suggestions that cannot be followed.

    `config` is the one that made the link and the receiver. It is empty for a program's own, which have no keys.
    """
    advice_by_cause = {
        kind: _fitted(advice, config)
        for kind, advice in (receiver.advice_by_cause() | link.advice_by_cause()).items()
    }
    return {kind: advice for kind, advice in advice_by_cause.items() if advice}
