"""Splits, metrics, the sweep over folds and the run folder."""
