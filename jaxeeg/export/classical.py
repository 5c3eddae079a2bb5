"""The linear classical models in JAX, from one (channels, times) window to its outputs.

The models themselves run on NumPy and SciPy, which can't be traced. These forms keep to float64 as
they do, and replace what ONNX lacks, recursive filters and eigendecompositions, by matrix products.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

from jaxeeg.models.base import Variables
from jaxeeg.models.fbriemann import FLOOR, n_mirrored

_RIDGE = 1e-10
_LEAST_VARIANCE = 1e-12
_BLOCK = 256
"""The samples that one product filters. A matrix for the whole window would grow as its square."""
_LEAST_EIGENVALUE = 1e-14
"""As a share of the trace. The logarithm's iterations are counted for it."""
_N_TERMS = 24


def csp(fitted: Variables, model: Any, whitening: Any, x: jax.Array) -> jax.Array:
    variances = _variances(fitted["filters"], shrunk_covariance(x))
    return jnp.log(variances) @ fitted["kernel"] + fitted["bias"]


def fbcsp(fitted: Variables, model: Any, whitening: Any, x: jax.Array) -> jax.Array:
    (bank,) = model.features.args
    bands = filter_both_ways(np.stack(bank), x, x.shape[1] // 4)
    # The model rounds its covariances, and that decides the variance in a direction that is empty.
    covariances = (bands @ bands.mT / x.shape[1]).astype(jnp.float32).astype(jnp.float64)
    variances = jnp.maximum(_variances(fitted["filters"], covariances), _LEAST_VARIANCE)
    features = jnp.log(variances / variances.sum(-1, keepdims=True)).ravel()
    return features[np.flatnonzero(fitted["selected"])] @ fitted["kernel"] + fitted["bias"]


def riemann(fitted: Variables, model: Any, whitening: Any, x: jax.Array) -> jax.Array:
    values, axes = np.linalg.eigh(fitted["reference"])
    to_identity = (axes / np.sqrt(values)) @ axes.T
    if whitening is not None:
        to_identity = to_identity @ whitening
    vector = _tangent_vector(to_identity @ shrunk_covariance(x) @ to_identity.T)
    return vector @ fitted["kernel"] + fitted["bias"]


def fbriemann(fitted: Variables, model: Any, whitening: Any, x: jax.Array) -> jax.Array:
    (bank,), identity = model.features.args, np.eye(len(x))
    bands = filter_both_ways(np.stack(bank), x, n_mirrored(bank, x.shape[1]), is_odd=True)
    covariances = jax.vmap(shrunk_covariance)(bands)
    if whitening is None:  # The model then rounds its covariances.
        whitening = fitted["whitening"]
        covariances = covariances.astype(jnp.float32).astype(jnp.float64)
    recentred = whitening @ covariances @ whitening
    is_flat = (recentred * identity).sum((1, 2), keepdims=True) < FLOOR * len(x)
    vectors = jax.vmap(_tangent_vector)(recentred + jnp.where(is_flat, 1, FLOOR) * identity)
    return vectors.ravel() @ fitted["kernel"] + fitted["bias"]


FORMS: dict[str, Callable[..., jax.Array]] = {
    form.__name__: form for form in (csp, fbcsp, riemann, fbriemann)
}
"""By model: a function of its variables, its `Classical`, its ``whitening`` input and a window."""


def _tangent_vector(matrix: jax.Array) -> jax.Array:
    rows, columns = np.triu_indices(len(matrix))
    weights = np.where(rows == columns, 1, np.sqrt(2))
    return matrix_log(matrix).ravel()[rows * len(matrix) + columns] * weights


def _variances(filters: np.ndarray, covariance: jax.Array) -> jax.Array:
    return ((filters @ covariance) * filters).sum(-1)


def shrunk_covariance(x: jax.Array) -> jax.Array:
    """What `jaxeeg.signal.covariance.shrunk_covariances` gives for one window."""
    n_channels, n_times = x.shape
    x = x - x.mean(1, keepdims=True)
    covariance = x @ x.T / n_times
    variance, squares = (x * x).mean(), (covariance * covariance).sum()
    noise = (jnp.square((x * x).sum(0)).mean() - squares) / n_times
    spread = squares - n_channels * variance**2
    shrinkage = jnp.where(spread > 0, jnp.minimum(noise, spread) / spread, 0)
    return (1 - shrinkage) * covariance + (shrinkage * variance + _RIDGE) * np.eye(n_channels)


def matrix_log(matrix: jax.Array) -> jax.Array:
    """The logarithm of a positive definite matrix, by a fixed number of products.

    Square roots halve the logarithm until the eigenvalues lie between 1/2 and 1, where a series
    around 3/4 converges quickly.
    """
    identity = jnp.eye(len(matrix))
    scale = (matrix * identity).sum()
    root, least, n_roots = matrix / scale, _LEAST_EIGENVALUE, 0
    while least < 0.5:
        root, least, n_roots = _square_root(root, least), math.sqrt(least), n_roots + 1
    rest, series = identity - root / 0.75, jnp.zeros_like(root)
    for term in range(_N_TERMS, 0, -1):
        series = rest @ series + rest / term
    return (jnp.log(scale) + 2**n_roots * math.log(0.75)) * identity - 2**n_roots * series


def _square_root(matrix: jax.Array, least: float) -> jax.Array:
    """Newton and Schulz's coupled iteration, for eigenvalues from ``least`` to 1.

    Each step is scaled so that it raises the lower bound as far as it can.
    """
    root, inverse, bound = matrix, jnp.eye(len(matrix)), math.sqrt(least)
    while bound < 1 - 1e-14:
        gain = math.sqrt(3 / (1 + bound + bound**2))
        step = gain**3 / 2 * (inverse @ root)
        root, inverse = 1.5 * gain * root - root @ step, 1.5 * gain * inverse - step @ inverse
        bound *= 1.5 * gain - gain**3 / 2 * bound**2
    return root


def filter_both_ways(
    bank: np.ndarray, x: jax.Array, n_added: int, is_odd: bool = False
) -> jax.Array:
    """SciPy's `sosfiltfilt` in each band, with ``n_added`` samples mirrored at either end.

    Args:
        bank: Second-order sections, of shape (bands, sections, 6).
        x: The window, of shape (channels, times).
        is_odd: The added samples are also turned over about the end's value.

    Returns:
        The filtered windows, of shape (bands, channels, times).
    """
    n_times = x.shape[1]
    ends, mirror = (np.pad(np.arange(n_times), n_added, way) for way in ("edge", "reflect"))
    x = 2 * x[:, ends] - x[:, mirror] if is_odd else x[:, mirror]
    x = jnp.broadcast_to(x, (len(bank), *x.shape))
    for _ in range(2):
        x = jnp.flip(_filter(bank, x), -1)
    return x[..., n_added : n_added + n_times]


def _filter(bank: np.ndarray, x: jax.Array) -> jax.Array:
    """Filter (bands, channels, times) forwards, from the steady state for the first sample."""
    state = x[..., :1] * np.stack([scipy.signal.sosfilt_zi(sos).reshape(1, -1) for sos in bank])
    parts = []
    for first in range(0, x.shape[-1], _BLOCK):
        block = x[..., first : first + _BLOCK]
        matrices = np.stack([_block_matrix(sos, block.shape[-1]) for sos in bank])
        both = jnp.concatenate([block, state], -1) @ matrices
        part, state = both[..., : block.shape[-1]], both[..., block.shape[-1] :]
        parts.append(part)
    return jnp.concatenate(parts, -1)


def _block_matrix(sections: np.ndarray, n_times: int) -> np.ndarray:
    """The matrix that takes a row of samples and the filter's state to outputs and next state."""
    samples, states = np.hsplit(np.eye(n_times + 2 * len(sections)), [n_times])
    states = states.reshape(len(states), -1, 2).swapaxes(0, 1)
    outputs, states = scipy.signal.sosfilt(sections, samples, zi=states)
    return np.hstack([outputs, *states])
