"""The ``jaxeeg`` command: one file for each of its subcommands."""
