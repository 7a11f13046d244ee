"""From the command's overrides to links and receivers. `unfold.build` lives here, and with it Hydra."""
