"""Scores on the data's own scale, and on the one scale that all models see."""

import numpy as np

SCORE_RANGE = 100
"""A model's scores run from 0 to this, whatever the data's own range."""


def to_scale(scores: np.ndarray, own_range: tuple[float, float] | None) -> np.ndarray:
    """The data's scores as a model sees them."""
    low, high = own_range or (0, SCORE_RANGE)
    return ((scores - low) * (SCORE_RANGE / (high - low))).astype(np.float32)


def from_scale(scores: np.ndarray, own_range: tuple[float, float] | None) -> np.ndarray:
    low, high = own_range or (0, SCORE_RANGE)
    return low + scores * ((high - low) / SCORE_RANGE)
