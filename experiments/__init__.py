"""One module per paper. Run one with ``python -m experiments.NAME``."""
