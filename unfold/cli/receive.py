"""`unfold receive`."""

from argparse import Namespace

from unfold.config.radio import radio_config
from unfold.jobs.receiving import receive_file, receive_wifi


def run(options: Namespace) -> None:
    config = radio_config(options.overrides, options.config_dir, needs_output=False)
    (receive_wifi if config["link"]["name"] == "wifi" else receive_file)(config)
