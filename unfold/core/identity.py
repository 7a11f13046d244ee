"""What identifies a run: facts, as plain values under names that a message can quote.

A run that a config made has the config's facts, and any other has those of its objects. A training continues while no
fact differs. A curve is named by its facts and by the source code, since counts of other code must not be added up.
"""

import hashlib
import json
from typing import Any

Facts = dict[str, Any]
_NOT_FACTS = ("_file", "._target_", "receiver.links", "receiver.learn", "link.needs", "receiver.needs")


def flatten(node: dict[str, Any], prefix: str = "") -> Facts:
    """Nested keys as dotted ones."""
    flat: Facts = {}
    for key, value in node.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def config_facts(config: dict[str, Any], *groups: str) -> Facts:
    """The keys of these groups. The group `run` has the contents of files and code, whose names do not count."""
    flat = flatten({group: config.get(group, {}) for group in groups})
    return {key: value for key, value in flat.items() if not key.endswith(_NOT_FACTS)}


def changed(saved: Facts, now: Facts) -> dict[str, tuple[Any, Any]]:
    """The facts that both have and that differ, each with its saved and its present value."""
    return {key: (saved[key], now[key]) for key in now if key in saved and saved[key] != now[key]}


def describe(changes: dict[str, tuple[Any, Any]]) -> str:
    words = ", ".join(f"{key}={old!s:.200} (here {new!s:.200})" for key, (old, new) in changes.items())
    return words.replace("None", "null")


def curve_name(facts: Facts, source: str) -> str:
    """The last eight characters stand for the facts alone. The first, a letter, keeps it text in a spreadsheet."""
    text = json.dumps(facts, sort_keys=True)
    alike = json.dumps(
        json.loads(text, parse_int=lambda digits: float(digits) if len(digits) < 15 else digits)
    )
    whole, own = (hashlib.sha256(each.encode()).hexdigest() for each in (alike + source, alike))
    return f"c{whole[:7]}{own[:8]}"
