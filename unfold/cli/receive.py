"""`unfold receive`."""

from argparse import Namespace

from unfold.cli.command_keys import warn_of_unread_keys
from unfold.config.radio import radio_config
from unfold.jobs.nr_recordings import receive_nr
from unfold.jobs.receiving import receive_file, receive_wifi


def run(options: Namespace) -> None:
    config = radio_config(options.overrides, options.config_dir, needs_output=False)
    warn_of_unread_keys("receive", options.overrides, config)
    {"wifi": receive_wifi, "nr": receive_nr}.get(config["link"]["name"], receive_file)(config)
