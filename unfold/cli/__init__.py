"""The `unfold` command: one module for each subcommand."""
