"""Argument checks, driven by type annotations."""

import dataclasses
import functools
import inspect
import operator
import re
import types
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    TypeAdapter,
    ValidationError,
)

from unfold.core import limits
from unfold.core.errors import SettingError, suggest

P = ParamSpec("P")
R = TypeVar("R")


def _refuse_bool(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def from_hexadecimal(value: object) -> object:
    """The number in a text such as 0x4601. Anything else stays as it is."""
    is_hexadecimal = isinstance(value, str) and re.fullmatch(r"[+-]?0x[\da-f]+", value, re.IGNORECASE)
    return int(str(value), 16) if is_hexadecimal else value


Integer = Annotated[int, BeforeValidator(_refuse_bool), BeforeValidator(from_hexadecimal)]
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_refuse_bool)]
Count = Annotated[Integer, Field(ge=1)]
Natural = Annotated[Integer, Field(ge=0)]
Seed = Annotated[Integer, Field(ge=0, lt=1 << 32)]
Iterations = Annotated[Integer, Field(ge=1, le=limits.ITERATIONS)]
BlockLength = Annotated[Integer, Field(ge=2, le=limits.BLOCK_SYMBOLS)]
CodeLength = Annotated[Integer, Field(ge=2, le=limits.CODE_BITS)]
Taps = Annotated[Integer, Field(ge=1, le=limits.TAPS)]
Antennas = Annotated[Integer, Field(ge=1, le=limits.ANTENNAS)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Fraction = Annotated[Real, Field(gt=0, le=1)]
Probability = Annotated[Real, Field(ge=0, le=1)]
FileName = Annotated[str | Path, AfterValidator(lambda name: Path(name).expanduser())]


def _plain(hint: Any) -> Any:
    """A type without its validators, at any depth: `tuple[Count, ...] | None` gives `tuple[int, ...] | None`."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return _plain(arguments[0])
    plain = tuple(map(_plain, arguments))
    if plain == arguments:
        return hint
    return (
        functools.reduce(operator.or_, plain) if origin in (typing.Union, types.UnionType) else origin[plain]
    )


def checked(function: Callable[P, R]) -> Callable[P, R]:
    """Validate and convert a function's arguments; a bad one raises a `SettingError` with its name.

    `help` and `inspect.signature` show the plain types. The validators stay in `__annotations__`.
    """
    signature = inspect.signature(function)

    @functools.cache
    def adapter(name: str) -> TypeAdapter:
        hint = typing.get_type_hints(function, include_extras=True).get(name, Any)
        if dataclasses.is_dataclass(hint):
            return TypeAdapter(InstanceOf[hint])  # type: ignore[misc,valid-type]
        return TypeAdapter(hint, config=ConfigDict(arbitrary_types_allowed=True))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()):
            for name in kwargs.keys() - signature.parameters.keys():
                raise SettingError(
                    name, f"unknown key; {suggest(name, signature.parameters.keys() - {'self'})}"
                )
        bound = signature.bind(*args, **kwargs)
        for name, value in bound.arguments.items():
            if name == "self" or signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
                continue
            try:
                bound.arguments[name] = adapter(name).validate_python(value)
            except ValidationError as error:
                first = error.errors()[0]
                expected = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
                raise SettingError(name, f"{expected}, got {first['input']!r:.80}") from None
        return function(*bound.args, **bound.kwargs)

    wrapper.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[
            each.replace(annotation=_plain(each.annotation)) for each in signature.parameters.values()
        ],
        return_annotation=_plain(signature.return_annotation),
    )
    return wrapper


@contextmanager
def within(group: str) -> Iterator[None]:
    """Put the name of a config group before the key of any `SettingError`."""
    try:
        yield
    except SettingError as error:
        if error.key.partition(".")[0] in ("link", "receiver", "backend"):
            raise
        raise SettingError(f"{group}.{error.key}", error.problem) from None
