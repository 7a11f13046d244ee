"""`--cfg`: the config that a command would run with."""

from argparse import Namespace

import yaml

from unfold.config.weights import resolve


def run(options: Namespace) -> None:
    print(
        yaml.safe_dump(
            resolve(options.overrides, options.config_dir, options.command == "train"),
            sort_keys=False,
            allow_unicode=True,
        ),
        end="",
    )
