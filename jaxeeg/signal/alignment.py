"""Whitening each subject's signal, so that people and caps differ less. No label is used.

Euclidean alignment is He and Wu's (2020), and recentring is that of Zanini et al. (2018).
"""

from collections.abc import Callable, Iterable

import numpy as np

from jaxeeg.signal.covariance import riemannian_mean, shrunk_covariances

Alignment = Callable[[Iterable[np.ndarray]], np.ndarray]
"""Sums up one subject's unlabelled (channels, time) windows as one array. It must pickle."""

_FLOOR = 1e-5
"""Of the mean variance. An average reference leaves a direction empty, which must stay so."""
_MOST_COVARIANCES = 4000


def whitening(windows: Iterable[np.ndarray], riemannian: bool = False) -> np.ndarray:
    """The symmetric (channels, channels) matrix that whitens (channels, time) ``windows``.

    It takes their mean covariance, Euclidean or ``riemannian``, to the identity.
    """
    variances, axes = np.linalg.eigh((_riemannian_mean if riemannian else _mean)(windows))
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
    kept, stride = [], 1
    for index, window in enumerate(windows):
        if index % stride == 0:
            kept.append(shrunk_covariances(window[None])[0])
        if len(kept) > _MOST_COVARIANCES:
            kept, stride = kept[::2], 2 * stride
    return riemannian_mean(np.array(kept))
