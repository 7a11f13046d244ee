"""Telling a run that may be continued from another one in the same folder."""

import hashlib
import json
import logging
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core.digests import code_digest
from unfold.core.errors import UnfoldError
from unfold.files.access import reading, write_bytes
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.receiver import Receiver
from unfold.training.lessons import Lesson
from unfold.training.state import STATE_FILE

logger = logging.getLogger(__name__)
_FILE, _START = "run.json", "the first weights"
_NOT_SETTINGS = ("training", "backend", "compile_steps", "cuda_graph")
_begun: "weakref.WeakKeyDictionary[Receiver, str]" = (
    weakref.WeakKeyDictionary()
)  # the weights that each had at first


def _digest(*tensors: Tensor) -> str:
    """Of values rounded so coarsely that devices agree on them."""
    digest = hashlib.sha256()
    for tensor in tensors:
        reals = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        digest.update((reals.detach().cpu().double() * 256 + 0.123).floor().long().numpy().tobytes())
    return digest.hexdigest()[:12]


def _plain_settings(root: nn.Module, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for path, module in root.named_modules(prefix=prefix):
        found[path] = type(module).__name__
        for name, value in vars(module).items():
            if isinstance(value, int | float | str) and name[0] != "_" and name not in _NOT_SETTINGS:
                found[f"{path}.{name}"] = value
    return found


def describe(lessons: Sequence[Lesson]) -> dict[str, Any]:
    """What decides a run, except its number of steps."""
    receiver = lessons[0].receiver
    found: dict[str, Any] = {"the number of variants": len(lessons) - 1}
    for index, lesson in enumerate(lessons):
        link, prefix = lesson.link, f"variant {index} " if index else ""
        bits = torch.arange(link.information_bits, device=link.anchor.device)[None] ** 2 % 11 % 2
        found |= _plain_settings(link, f"{prefix}link")
        found[f"{prefix}link.channel"] = link.channel.describe() if hasattr(link, "channel") else {}
        found[f"{prefix}the code"] = _digest(link.code.encode(bits.to(torch.int8)))
        found[f"{prefix}the frame"] = _digest(link.transmit(bits.to(torch.int8)).symbols)
        found |= {
            f"{prefix}trainer.{key}": value for key, value in vars(lesson.settings).items() if key != "steps"
        }
    learned = sorted(name for name, each in receiver.named_parameters() if each.requires_grad)
    found["the learned parameters"] = hashlib.sha256(repr(learned).encode()).hexdigest()[:12]
    found["your own modules' code"] = code_digest(receiver)[:12]
    found[_START] = _digest(*receiver.state_dict().values())
    return json.loads(json.dumps(found | _plain_settings(receiver, "receiver"), default=str))


def _same_as_an_older_run(out: Path, receiver: Receiver, now: dict[str, Any]) -> bool:
    """Releases before 0.3 kept no description. Their runs show the channel, the shapes and the frozen values."""
    best = Checkpoint.load(out / "receiver.pt")
    own, frozen = (
        receiver.state_dict(),
        [name for name, each in receiver.named_parameters() if not each.requires_grad],
    )
    shapes = [{name: each.shape for name, each in weights.items()} for weights in (own, best.weights)]
    return (
        shapes[0] == shapes[1]
        and json.loads(json.dumps(best.channel)).items() <= now["link.channel"].items()
        and all(torch.allclose(own[name].cpu().float(), best.weights[name].float()) for name in frozen)
    )


def claim(out: Path, lessons: Sequence[Lesson], has_config: bool) -> None:
    """Record the run in `out`, or refuse if that holds another. With a config, the caller has compared that."""
    receiver, now, path = lessons[0].receiver, describe(lessons), out / _FILE
    begun = (out / "receiver.pt").exists()
    if not (begun or (out / STATE_FILE).exists()):
        write_bytes(path, json.dumps(now, indent=1).encode())
    elif has_config:
        pass
    elif path.exists():
        with reading(path, "the description of a run"):
            saved = dict(json.loads(path.read_bytes()))
        if _begun.get(receiver) == saved[_START] or (
            begun and now[_START] == _digest(*Checkpoint.load(out / "receiver.pt").weights.values())
        ):
            now[_START] = saved[_START]  # this very run has changed them
        for key in (key for key in now if saved.get(key, now[key]) != now[key]):
            raise UnfoldError(
                f"{out}: holds a run with {key}={saved[key]!s:.60} (here {now[key]!s:.60}); choose another out"
            )
    elif begun and not _same_as_an_older_run(out, receiver, now):
        raise UnfoldError(f"{out}: holds a run of another link or receiver; choose another out")
    else:
        logger.warning(
            "%s: an earlier release began this run, and kept too little to confirm that it is the same", out
        )
    _begun[receiver] = now[_START]
