"""`unfold list`."""

import re
from argparse import Namespace

from unfold.config import catalog
from unfold.core.errors import UnfoldError


def run(options: Namespace) -> None:
    if options.overrides:
        raise UnfoldError(f"list takes no arguments, got {options.overrides[0]!r}")
    for group in ("link", "receiver", "experiment", "paper"):
        if names := catalog.options(group, options.config_dir):
            print(f"{group}=")
            width = max(map(len, names))
            for name, path in names.items():
                links = re.search(r"^links: *\[(.*)\]", catalog.read_config(path), re.MULTILINE)
                print(f"  {name:<{width}}  {catalog.summary(path)}" + (f" [{links[1]}]" if links else ""))
