"""Signed values in colour: on the scalp, or over time."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from jaxeeg.signal.cap import Cap

_COLOURS = "RdBu_r"


def can_map(cap: Cap) -> bool:
    """Whether the cap has enough known positions for a scalp map."""
    return cap.points is not None and len(cap.points) > 2


def scalp_map(
    ax: Any, values: np.ndarray, cap: Cap, limit: float | None = None, **options: Any
) -> Any:
    """Draw ``values``, shape (channels,), on the scalp, and return the image for a colour bar.

    The colours run to ``limit``, or to the largest absolute value.
    """
    limit = limit or np.abs(values).max() or 1
    style = {"vlim": (-limit, limit), "cmap": _COLOURS, "contours": 0, "sphere": np.pi / 2}
    points = np.array(cap.points)
    # Electrodes exactly on one circle, as a headband's are, can't be triangulated.
    points += np.random.default_rng(0).normal(0, 1e-3, points.shape)
    return mne.viz.plot_topomap(values, points, axes=ax, show=False, **(style | options))[0]


def heat_map(times: np.ndarray, values: np.ndarray, names: Sequence[str], unit: str) -> Figure:
    """A figure of ``values``, shape (names, times), against ``times`` in seconds from the event."""
    figure = Figure((8, 2 + 0.2 * len(names)), layout="constrained")
    ax, limit = figure.subplots(), np.abs(values).max() or 1
    extent = times[0], times[-1], len(names) - 0.5, -0.5
    image = ax.imshow(
        values,
        _COLOURS,
        vmin=-limit,
        vmax=limit,
        extent=extent,
        aspect="auto",
        interpolation="none",
    )
    ax.set_yticks(range(len(names)), names)
    ax.set_xlabel("seconds from the event")
    figure.colorbar(image, label=unit)
    return figure
