"""`--cfg`: the config that a command would run with."""

from argparse import Namespace

import yaml

from unfold.config.compose import compose


def run(options: Namespace) -> None:
    print(
        yaml.safe_dump(compose(options.overrides, options.config_dir), sort_keys=False, allow_unicode=True),
        end="",
    )
