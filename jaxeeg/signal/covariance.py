"""Covariance matrices and their Riemannian geometry, for whole batches at once.

The results are pyRiemann's. It takes one matrix at a time and seconds to import, and its mean
needs several times as many eigendecompositions, which are nearly all of the cost.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from jaxeeg.errors import InputError

BAND_EDGES = (1.0, 4.0, 8.0, 13.0, 20.0, 30.0, 40.0)
"""The edges in hertz of the bands in which a model takes a covariance each."""
_NARROWEST_HZ = 2
_RIDGE = 1e-10
_TOLERANCE = 1e-4
"""The Riemannian distance from the true mean at which the search for it ends."""
_MOST_STEPS = 50
_FEW = 64
_AT_ONCE = 64
"""So many matrices stay in the cache from one product to the next."""


def bands_within(
    edges: Sequence[float], prepared: tuple[float, float] | None, sfreq: float, model: str
) -> list[tuple[float, float]]:
    """The bands between ``edges`` that keep at least 2 Hz when they are cut to the ``prepared``.

    Raises:
        InputError: If none does, or the edges don't rise. The message names the ``model``.

    Example:
        >>> bands_within((8, 13, 20, 30, 40), (14, 31), 128, "fbriemann")
        [(14, 20), (20, 30)]
    """
    if edges[0] <= 0 or any(low >= high for low, high in pairwise(edges)):
        raise InputError(f"{model}'s band_edges must rise from above 0 Hz; got {edges}.")
    lowest, highest = prepared or (0, 0.49 * sfreq)
    cut = [(max(low, lowest), min(high, highest)) for low, high in pairwise(edges)]
    if not (bands := [(low, high) for low, high in cut if high - low >= _NARROWEST_HZ]):
        raise InputError(
            f"--model {model} has no band of {_NARROWEST_HZ} Hz or more within {lowest:g} to "
            f"{highest:g} Hz. Give a wider --band, or --set other band_edges than {edges}."
        )
    return bands


def shrunk_covariances(windows: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's estimates, from (windows, channels, time) to (windows, channels, channels).

    A tiny ridge keeps the covariance of a silent window positive definite.
    """
    x = np.array(windows, np.float64, order="C")
    _, n_channels, n_times = x.shape
    x -= x.mean(2, keepdims=True)
    covariances = x @ x.mT / n_times
    variance = np.trace(covariances, axis1=1, axis2=2) / n_channels
    squares = np.einsum("nij,nij->n", covariances, covariances)
    noise = (np.square(np.einsum("nct,nct->nt", x, x)).mean(1) - squares) / n_times
    spread = squares - n_channels * variance**2
    shrinkage = np.divide(np.minimum(noise, spread), spread, np.zeros(len(x)), where=spread > 0)
    covariances *= 1 - shrinkage[:, None, None]
    np.einsum("nii->ni", covariances)[...] += (shrinkage * variance + _RIDGE)[:, None]
    return covariances


def tangent_vectors(covariances: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each matrix in the tangent space at ``reference``; shape (matrices, n (n + 1) / 2)."""
    return _vectors(*_whitened_logs(covariances, reference))


def mean_and_tangent_vectors(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Riemannian mean of (matrices, n, n), and the `tangent_vectors` at that mean."""
    mean, logs, axes = _mean(covariances, _TOLERANCE)
    return mean, _vectors(logs, axes)


def riemannian_mean(covariances: np.ndarray) -> np.ndarray:
    """The matrix with the least sum of squared affine-invariant distances to (matrices, n, n)."""
    return _mean(covariances, _TOLERANCE / 100)[0]


def _mean(covariances: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean by Newton's method, and the `_whitened_logs` at it.

    It starts from a rough mean of every eighth matrix, and then takes about three passes.
    """
    mean = covariances.mean(0) if len(covariances) < 8 * _FEW else _mean(covariances[::8], 0.3)[0]
    best, step, size = np.inf, np.zeros_like(mean), 1.0
    root = _function_of(mean, np.sqrt)
    for _ in range(_MOST_STEPS):
        mean = root @ _function_of(size * step, np.exp) @ root
        logs, axes = _whitened_logs(covariances, mean)
        gradient = np.sum([x.sum(0) for x in _recomposed(logs, axes)], 0) / len(logs)
        if (error := float(np.linalg.norm(gradient))) < tolerance or size < 0.01:
            break
        if error < best:
            best, root, size = error, _function_of(mean, np.sqrt), 1.0
            step = _newton_step(logs, axes, gradient)
        else:  # The step overshot, or rounding allows no closer mean.
            size /= 4
    return mean, logs, axes


def _newton_step(logs: np.ndarray, axes: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient divided by the Hessian, which is diagonal in each matrix's own axes."""
    axes, halves = axes.astype(np.float32), logs.astype(np.float32) / 2
    gaps = np.maximum(np.abs(halves[:, :, None] - halves[:, None]), np.float32(1e-3))
    curvatures = gaps / np.tanh(gaps)

    def hessian_times(direction: np.ndarray) -> np.ndarray:
        total, x = np.zeros(gradient.shape), direction.reshape(gradient.shape).astype(np.float32)
        for i in range(0, len(axes), _AT_ONCE):
            u = axes[i : i + _AT_ONCE]
            total += (u @ (curvatures[i : i + _AT_ONCE] * (u.mT @ x @ u)) @ u.mT).sum(0)
        return (total + total.T).ravel() / (2 * len(axes))

    scale = np.linalg.norm(gradient)
    hessian = LinearOperator((gradient.size,) * 2, hessian_times, dtype=float)
    step, _ = cg(hessian, gradient.ravel() / scale, rtol=3e-3, maxiter=10)
    return scale * step.reshape(gradient.shape)


def _whitened_logs(covariances: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each matrix's log eigenvalues and eigenvectors, once ``reference`` is the identity."""
    whitening = _function_of(reference, lambda values: values**-0.5)
    values, axes = np.empty(covariances.shape[:2]), np.empty(covariances.shape)
    for i in range(0, len(covariances), _AT_ONCE):
        some = slice(i, i + _AT_ONCE)
        values[some], axes[some] = np.linalg.eigh(whitening @ covariances[some] @ whitening)
    return np.log(np.maximum(values, values[:, -1:] * np.finfo(float).eps)), axes


def _recomposed(values: np.ndarray, axes: np.ndarray) -> Iterator[np.ndarray]:
    """The matrices that have these eigenvalues and eigenvectors, a few at a time."""
    for i in range(0, len(axes), _AT_ONCE):
        u = axes[i : i + _AT_ONCE]
        yield (u * values[i : i + _AT_ONCE, None]) @ u.mT


def _vectors(logs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    rows, columns = np.triu_indices(logs.shape[1])
    weights = np.where(rows == columns, 1, np.sqrt(2))
    return np.concatenate([x[:, rows, columns] * weights for x in _recomposed(logs, axes)])


def _function_of(matrix: np.ndarray, fn: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * fn(values)) @ axes.T
