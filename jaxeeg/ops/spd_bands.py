"""A filter bank for covariances: the modified discrete cosine transform, cut into bands.

The transform (Princen and Bradley 1986) is orthogonal and keeps one value for each sample. So a
band's covariance is that of its few coefficients, which one matrix product gives, and no filtered
signal is ever made.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

_MOST_HOPS = 4
"""The product's cost for each sample grows with its length, so longer windows go in pieces."""


def band_coefficients(
    windows: Any, hop: int, bins: Sequence[range], matmul: Any = np.matmul
) -> Any:
    """The coefficients in each band, scaled so that their squares sum to the band's power.

    Args:
        windows: The signal, with shape (batch, channels, time) and at least ``hop`` samples.
        hop: The samples between frames, which are twice as long. It is also the number of bins
            below half of the rate.
        bins: Each band's bins.
        matmul: The matrix product of the library that holds the windows.

    Returns:
        A list with an array for each band, of shape (batch, channels, frames, bins).

    Example:
        >>> tone = np.sin(2 * np.pi * 10 * np.arange(256) / 128)[None, None]
        >>> bands = band_coefficients(tone, 64, [range(4, 8), range(8, 13)])
        >>> [round(float(np.square(band).sum()), 1) for band in bands]
        [0.0, 0.5]
    """
    n_windows, n_channels, n_times = windows.shape
    transforms = [band_transform(n_times, hop, band) for band in bins]
    length = len(transforms[0])
    pieces = windows[..., : n_times - n_times % length].reshape(-1, length)
    return [
        matmul(pieces, transform).reshape(n_windows, n_channels, -1, len(band))
        for transform, band in zip(transforms, bins, strict=True)
    ]


@lru_cache(64)
def band_transform(n_times: int, hop: int, bins: range) -> np.ndarray:
    """The (samples, frames x bins) matrix for each of the equal pieces of a window."""
    n_pieces = -(-n_times // (_MOST_HOPS * hop))
    length = n_times // n_pieces
    n_frames = round(length / hop)
    n_before, odd = divmod((n_frames + 1) * hop - length, 2)
    # Mirrored about its end points, a piece keeps its slope, and slow waves stay in their band.
    padded = np.pad(
        np.eye(length), ((0, 0), (n_before, n_before + odd)), "reflect", reflect_type="odd"
    )
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop, 1)[:, ::hop]
    times, frequencies = np.arange(2 * hop)[:, None] + 0.5, np.array(bins) + 0.5
    basis = np.sin(np.pi * times / (2 * hop)) * np.cos(
        np.pi / hop * (times + hop / 2) * frequencies
    )
    scale = np.sqrt(2 / (n_pieces * n_frames)) / hop
    return (scale * frames @ basis).reshape(length, -1).astype(np.float32)
