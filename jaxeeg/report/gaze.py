"""Whether a model leans on the electrodes that pick up the eyes."""

import numpy as np

from jaxeeg.signal.cap import Cap


def near_eyes(cap: Cap) -> np.ndarray:
    """Whether each electrode is near the eyes, shape (channels,).

    Those are the F row and all before it, and the sides of the head back to TP.
    """
    if cap.points is None:
        return np.zeros(len(cap.names), bool)
    right, front = np.array(cap.points).T
    return (front > 0.55) | ((np.abs(right) > 1.1) & (front > -0.55))


def gaze_note(model: str, percent: np.ndarray, is_near: np.ndarray) -> str | None:
    """A warning that the model may be decoding gaze, or None.

    It is given if the electrodes near the eyes have most of the channel importance (``percent``),
    and well over their part of it.
    """
    share, n_near = percent[is_near].sum(), is_near.sum()
    if share <= 50 or not (
        is_near.all() or percent[is_near].mean() > 1.5 * percent[~is_near].mean()
    ):
        return None
    return (
        f"Frontal and temporal electrodes dominate in {model}: {n_near} of {len(percent)} carry "
        f"{share:.0f}% of what it relies on. They pick up the eyes and the jaw, and gaze gives the "
        "attended side away, so it may not be decoding the brain."
    )
