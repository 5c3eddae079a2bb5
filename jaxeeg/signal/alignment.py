"""Whitening each subject's signal, so that people and caps differ less. No label is used.

Euclidean alignment is He and Wu's (2020), and recentring is that of Zanini et al. (2018).
"""

from collections.abc import Callable, Iterable
from itertools import groupby

import numpy as np

from jaxeeg.signal.covariance import riemannian_mean, shrunk_covariances

Alignment = Callable[[Iterable[np.ndarray]], np.ndarray]
"""Sums up one subject's unlabelled (channels, time) windows as one array. It must pickle."""

_FLOOR = 1e-5
"""Of the mean variance. An average reference leaves a direction empty, which must stay so."""
_MOST_COVARIANCES = 4000
MOST_IN_BANDS = 1000
"""The windows that a mean in each of several bands is taken over, at most."""
_FLAT = 1e-6
"""The share of a lively window's power below which another counts as flat."""


def whitening(windows: Iterable[np.ndarray], riemannian: bool = False) -> np.ndarray:
    """The symmetric (channels, channels) matrix that whitens (channels, time) ``windows``.

    It takes their mean covariance, Euclidean or ``riemannian``, to the identity.
    """
    return _inverse_root((_riemannian_mean if riemannian else _mean)(windows))


def recentring(covariances: np.ndarray) -> np.ndarray:
    """The symmetric matrices that take each band's Riemannian mean to the identity.

    Args:
        covariances: Positive definite, with shape (windows, bands, channels, channels).

    Returns:
        An array of shape (bands, channels, channels).

    Example:
        >>> recentring(np.reshape([1.0, 16.0], (2, 1, 1, 1))).round(3)
        array([[[0.5]]])
    """
    by_band = (np.array(band, np.float64) for band in covariances.swapaxes(0, 1))
    return np.stack([_inverse_root(riemannian_mean(band)) for band in by_band])


def without_flat(covariances: np.ndarray) -> np.ndarray:
    """Those of (windows, bands, channels, channels) whose window has a signal.

    A flat window lies so far from the others that a few would move their Riemannian mean.
    """
    power = np.einsum("nbii->n", covariances)
    return covariances[power >= _FLAT * np.quantile(power, 0.9)]


def sampled_covariances(
    covariances_of: Callable[[np.ndarray], np.ndarray], windows: Iterable[np.ndarray]
) -> np.ndarray:
    """The covariances of an even sample of (channels, time) ``windows``, without the flat ones.

    Args:
        covariances_of: Maps (windows, channels, time) to (windows, bands, channels, channels).
    """
    runs = (np.stack(list(run)) for _, run in groupby(_sample(windows, MOST_IN_BANDS), np.shape))
    parts = [covariances_of(run[i : i + 64]) for run in runs for i in range(0, len(run), 64)]
    return without_flat(np.concatenate(parts))


def _inverse_root(mean: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(mean)
    floor = _FLOOR * variances.mean() or 1
    return (axes / np.sqrt(np.maximum(variances, floor))) @ axes.T


def _mean(windows: Iterable[np.ndarray]) -> np.ndarray:
    total, n_times = np.zeros(()), 0
    for window in windows:
        exact = window.astype(np.float64)
        total, n_times = total + exact @ exact.T, n_times + window.shape[1]
    return total / n_times


def _riemannian_mean(windows: Iterable[np.ndarray]) -> np.ndarray:
    """The Riemannian mean of the windows' covariances; of an even sample if there are many."""
    kept = _sample(windows, _MOST_COVARIANCES, lambda x: shrunk_covariances(x[None])[0])
    return riemannian_mean(np.array(kept))


def _sample(
    windows: Iterable[np.ndarray], most: int, keep: Callable[[np.ndarray], np.ndarray] = np.array
) -> list[np.ndarray]:
    """What ``keep`` gives for each of at most so many evenly spaced ``windows``."""
    kept, stride = [], 1
    for index, window in enumerate(windows):
        if index % stride == 0:
            kept.append(keep(window))
        if len(kept) > most:
            kept, stride = kept[::2], 2 * stride
    return kept
