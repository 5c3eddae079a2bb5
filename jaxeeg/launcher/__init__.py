"""From an experiment's declaration and a command line to a filled run folder."""
