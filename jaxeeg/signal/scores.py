"""Scores on the data's own scale, and on the one scale that all models see."""

import numpy as np

SCORE_RANGE = 100
"""A model's scores run from 0 to this, whatever the data's own range."""


def to_scale(scores: np.ndarray, data_range: tuple[float, float] | None) -> np.ndarray:
    """Map scores from the data's range to the models', 0 to `SCORE_RANGE`."""
    low, high = data_range or (0, SCORE_RANGE)
    return ((scores - low) * (SCORE_RANGE / (high - low))).astype(np.float32)


def from_scale(scores: np.ndarray, data_range: tuple[float, float] | None) -> np.ndarray:
    """Map a model's scores back to the data's range: the inverse of `to_scale`."""
    low, high = data_range or (0, SCORE_RANGE)
    return low + scores * ((high - low) / SCORE_RANGE)
