"""Estimators, detectors and decoders in a config.

A part is given by a built-in `name` or by the `_target_` of a module, beside its options. Text alone is one of the two.
"""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from unfold.coding.bcjr import BCJRDecoder
from unfold.coding.bp import BPDecoder
from unfold.core.checks import within
from unfold.core.errors import SettingError, first_line, suggest
from unfold.detectors.detector import detector_named
from unfold.equalizers.grid.equalizer import ESTIMATORS
from unfold.links.link import Link
from unfold.receivers.decoders import word_code
from unfold.receivers.receiver import Receiver

KINDS = ("estimator", "detector", "decoder")
BP_KEYS = inspect.signature(BPDecoder).parameters.keys() - {"code"}
_CHOOSING = ("name", "_target_")
_DECODERS = {"bp": BPDecoder, "bcjr": BCJRDecoder}
Part = dict[str, Any]
# What a constructor is given if it has a parameter of that name.
_OF_THE_LINK: dict[str, Callable[[Link], Any]] = {
    "frame": lambda link: link.frame,
    "layout": lambda link: link.layout,
    "constellation": lambda link: link.layout.constellation,
    "points": lambda link: link.layout.constellation.points.clone(),
    "code": lambda link: word_code(link.code),
}


def as_mapping(part: Any) -> Part:
    """A part in any of its forms, as a mapping. From Python, the `_target_` may be the module itself."""
    if part is None or isinstance(part, dict):
        return dict(part or {})
    return {"name" if isinstance(part, str) and "." not in part else "_target_": part}


def choice_of(part: Any) -> Any:
    """Its name or `_target_`. None stands for the receiver's own."""
    mapping = as_mapping(part)
    return mapping.get("_target_") or mapping.get("name")


def identity_of(part: Any) -> Any:
    """What tells parts apart whose weights mean something else. The built-in decoder follows from the code."""
    choice = choice_of(part)
    if isinstance(choice, nn.Module):
        return f"{type(choice).__module__}.{type(choice).__qualname__}"
    return None if choice in tuple(_DECODERS) else choice


def options_of(part: Any) -> Part:
    return {key: value for key, value in as_mapping(part).items() if key not in _CHOOSING}


def without_choice(kind: str, part: Any) -> Part:
    """What stays of a part when another takes its place: only the keys that every receiver's decoder has."""
    return {key: value for key, value in options_of(part).items() if kind == "decoder" and key in BP_KEYS}


def updated(kind: str, part: Any, changes: Any) -> Any:
    """`part` with the `changes`, which may choose another."""
    is_the_same = choice_of(changes) in (None, choice_of(part))
    merged = (as_mapping(part) if is_the_same else without_choice(kind, part)) | as_mapping(changes)
    return merged["name"] if merged.keys() == {"name"} else merged or None


def targets_in(node: dict[str, Any]) -> list[str]:
    """The `_target_` of each part of a receiver's `node` that has one."""
    return [str(target) for kind in KINDS if (target := as_mapping(node.get(kind)).get("_target_"))]


def imported(target: Any) -> Any:
    """What a `_target_` names."""
    if isinstance(target, nn.Module | type):
        return target
    if not isinstance(target, str):
        raise SettingError(
            "_target_", f"expected an nn.Module, a name or a class's dotted path, got {target!r:.80}"
        )
    module, _, name = target.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise SettingError("_target_", f"cannot import {target} ({first_line(error)})") from None


def parameters_of(target: Any) -> dict[str, inspect.Parameter]:
    """The arguments that a `_target_` takes by name. A finished module takes none."""
    maker = imported(target)
    if isinstance(maker, nn.Module) or getattr(maker, "__init__", None) is nn.Module.__init__:
        return {}
    if not callable(maker):
        raise SettingError("_target_", f"{target} is no class or function")
    found = inspect.signature(maker).parameters
    return {name: each for name, each in found.items() if each.kind is not each.VAR_POSITIONAL}


def _instantiated(part: Part, link: Link, seed: int) -> nn.Module:
    """The module of a `_target_`. The `seed` draws its first weights, so that every job of a run has the same."""
    target, arguments = part["_target_"], options_of(part)
    maker, parameters = imported(target), parameters_of(target)
    named = {name: each for name, each in parameters.items() if each.kind is not each.VAR_KEYWORD}
    for key in arguments.keys() - named.keys() if named == parameters else ():
        choices = named.keys() - _OF_THE_LINK.keys()
        raise SettingError(
            key, f"unknown key; {suggest(key, choices) if choices else 'this part takes none'}"
        )
    if isinstance(maker, nn.Module):
        return maker
    for name in [name for name in named if name not in arguments]:
        if name in _OF_THE_LINK:
            arguments[name] = _OF_THE_LINK[name](link)
        elif named[name].default is inspect.Parameter.empty:
            raise SettingError(name, f"{target} needs a value for it")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        module = maker(**arguments)
    if not isinstance(module, nn.Module):
        raise SettingError("_target_", f"{target} must give an nn.Module, got {type(module).__name__}")
    return module.eval()


def unread_decoder_keys(part: Part) -> set[str]:
    """The keys of belief propagation that the decoder of a `_target_` does not ask for."""
    return BP_KEYS - parameters_of(part["_target_"]).keys()


def bp_options(decoder: Any) -> Part:
    """Those among the keys of `receiver.decoder`."""
    options = options_of(decoder)
    for key in () if "_target_" in as_mapping(decoder) else options.keys() - BP_KEYS:
        raise SettingError(f"decoder.{key}", f"unknown key; {suggest(key, BP_KEYS)}")
    return without_choice("decoder", options)


def _named(
    kind: str, name: str, options: Part, receiver: Receiver, link: Link, seed: int
) -> nn.Module | None:
    """A built-in part. None if that of the `receiver` is the one."""
    if kind == "detector":
        with within("detector"):
            return detector_named(name, link.layout, **options)
    classes: dict[str, Any] = ESTIMATORS if kind == "estimator" else _DECODERS
    if name not in classes:
        raise SettingError(kind, f"unknown name {name!r}; {suggest(name, classes)}, or give a module")
    has_it = any(isinstance(each, classes[name]) for each in receiver.modules())
    if kind == "decoder" and not has_it:
        raise SettingError(kind, f"{name} does not decode this link's code")
    if kind == "decoder" or (has_it and not options):
        return None
    with within(kind):
        return _instantiated(options | {"_target_": classes[name]}, link, seed)


def put_in(receiver: Receiver, kind: str, part: Any, link: Link, seed: int) -> None:
    """Make the `part`, and give it the place of that `kind` in the `receiver`."""
    mapping = as_mapping(part)
    if choice_of(part) is None:
        if mapping and kind != "decoder":
            raise SettingError(kind, "has options, but neither a name nor a _target_")
        return
    if kind != "decoder" and getattr(receiver, kind, None) is None:
        raise SettingError(kind, "this receiver has none to replace; those for grids do, such as joint")
    if "_target_" not in mapping:
        module = _named(kind, str(mapping["name"]), options_of(part), receiver, link, seed)
    else:
        with within(kind):
            unread = unread_decoder_keys(mapping) if kind == "decoder" else set()
            module = _instantiated({key: mapping[key] for key in mapping.keys() - unread}, link, seed)
    if module is not None:
        setattr(receiver, kind, module)
