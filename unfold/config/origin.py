"""Remembering the config that `build` made a link and a receiver from, for as long as they stay as built."""

import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from unfold.config.compose import Config
from unfold.core.digests import digest_of
from unfold.core.modes import in_eval_mode
from unfold.priors.statistics import ChannelStatistics


@dataclass(frozen=True)
class Origin:
    """`settings` are the overrides as typed. `link`, `receiver` and its `form` are digests of what was built."""

    config: Config
    settings: dict[str, str]
    files: dict[str, Path]
    stamps: list[tuple[int, int] | None]
    statistics: ChannelStatistics | None
    link: str
    receiver: str
    form: str

    def files_are_unchanged(self) -> bool:
        return self.stamps == _stamps(self.files)


_origins: "weakref.WeakKeyDictionary[nn.Module, Origin]" = weakref.WeakKeyDictionary()


def _stamps(files: dict[str, Path]) -> list[tuple[int, int] | None]:
    return [
        (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None for path in files.values()
    ]


def remember(
    link: nn.Module,
    receiver: nn.Module,
    config: Config,
    settings: dict[str, str],
    files: dict[str, Path],
    statistics: ChannelStatistics | None,
) -> None:
    files = {key: path.absolute() for key, path in files.items()}
    with in_eval_mode(link, receiver):
        digests = digest_of(link), digest_of(receiver), digest_of(receiver, weights=False)
    _origins[link] = _origins[receiver] = Origin(
        config, settings, files, _stamps(files), statistics, *digests
    )


def origin_of(built: Any) -> Origin | None:
    return _origins.get(built) if isinstance(built, nn.Module) else None
