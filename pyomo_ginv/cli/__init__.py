"""The ``pyomo-ginv`` command, one file a subcommand."""
