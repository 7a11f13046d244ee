"""Every use of a private part of Hydra. They are why its version has an upper bound."""

from collections.abc import Sequence
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl as ConfigLoader
from hydra._internal.utils import create_config_search_path

__all__ = ["Callbacks", "ConfigLoader", "apply_overrides", "create_config_search_path"]


def apply_overrides(overrides: Sequence[Any], config: Any) -> None:
    """Change `config` in place, by parsed overrides of values."""
    ConfigLoader._apply_overrides_to_config(list(overrides), config)
