"""Ranges as people type them, counted in decimal so that 0.1 + 0.1 + 0.1 is 0.3."""

import math
import re
from decimal import Decimal
from typing import Any

from unfold.core.errors import SettingError

_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)\s*"
_COLONS = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_CALL = re.compile(rf"\s*(?:np\.|numpy\.)?a?range\({_NUMBER}(?:,{_NUMBER})?(?:,{_NUMBER})?\)\s*")
_MOST = 100_000


def typed_range(key: str, text: str) -> list[float] | None:
    """The values of start:stop, start:step:stop (with their end) or range(start,stop,step) (without); else None.

    >>> typed_range("ebn0_db", "0:0.5:2"), typed_range("ebn0_db", "range(0,0.4,0.1)")
    ([0.0, 0.5, 1.0, 1.5, 2.0], [0.0, 0.1, 0.2, 0.3])
    """
    if not (found := _COLONS.fullmatch(text) or _CALL.fullmatch(text)):
        return None
    words = [word for word in found.groups() if word]
    numbers, closed = list(map(Decimal, words)), found.re is _COLONS
    start, stop, step = ([Decimal(0)] * (len(numbers) == 1) + numbers + [Decimal(1)])[:3]
    if closed and len(numbers) == 3:
        stop, step = step, stop
    if step == 0:
        raise SettingError(key, f"{text} has a step of zero")
    steps = (stop - start) / step
    count = math.floor(steps) + 1 if closed else math.ceil(steps)
    if count < 1 or (closed and count == 1 and stop != start):
        form = "start:step:stop, as in 0:0.5:3" if closed else "range(start,stop,step), as in range(0,3,0.5)"
        raise SettingError(key, f"{text} gives no steps from {start} to {stop}; write {form}")
    if count > _MOST:
        raise SettingError(key, f"{text} has more than {_MOST:,} values")
    kind = int if all(re.fullmatch(r"[+-]?\d+", word) for word in words) else float
    return [kind(start + index * step) for index in range(count)]


def levels_of(key: str, value: Any) -> Any:
    """With each range spelt out, in a list too. Whatever is no range stays as it is."""
    if isinstance(value, list):
        parts = [levels_of(key, each) for each in value]
        return [level for part in parts for level in (part if isinstance(part, list) else [part])]
    if not isinstance(value, str):
        return value
    if (found := typed_range(key, value)) is not None:
        return found
    words = re.split(r"\s*[,;]\s+|\s+", value.strip())
    return (
        levels_of(key, words) if len(words) > 1 else float(value) if re.fullmatch(_NUMBER, value) else value
    )
