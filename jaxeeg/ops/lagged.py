"""Covariances between a signal's delayed copies, and least squares on them.

With zeros beyond its ends, a signal's lagged covariance is block Toeplitz. So one block for each
lag says it all, costs that many times less than the full matrix, and adds up over trials.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

_BLOCK = 512
"""The samples in each product. One size lets signals of any length share one program."""
_KRYLOV_STEPS = 128
dot = partial(jnp.matmul, precision="highest")


def lagged_products(a: np.ndarray, b: np.ndarray, n_lags: int) -> np.ndarray:
    """The sums over time of ``a[i, t] * b[j, t + lag]``, of shape (lags, rows of a, rows of b)."""
    n_times = a.shape[1]
    a, b = (np.pad(np.float32(x), ((0, 0), (0, -n_times % _BLOCK + n_lags))) for x in (a, b))
    starts = range(0, n_times, _BLOCK)
    blocks = [_block(a[:, t : t + _BLOCK], b[:, t : t + _BLOCK + n_lags - 1]) for t in starts]
    return np.array(blocks, np.float64).sum(0)


@jax.jit
def _block(a: jax.Array, b: jax.Array) -> jax.Array:
    shifted = jnp.stack([b[:, lag : lag + _BLOCK] for lag in range(b.shape[1] - _BLOCK + 1)])
    return dot(shifted.reshape(-1, _BLOCK), a.T).reshape(-1, len(b), len(a)).swapaxes(1, 2)


def toeplitz(blocks: jax.Array) -> jax.Array:
    """The (lags x rows, lags x rows) matrix of a signal's `lagged_products` with itself."""
    n_lags, n_rows, _ = blocks.shape
    strip = jnp.concatenate([blocks[:0:-1].swapaxes(1, 2), blocks]).swapaxes(0, 1)
    strip, size = strip.reshape(n_rows, -1), n_lags * n_rows
    return jnp.vstack([strip[:, start:][:, :size] for start in range(size - n_rows, -1, -n_rows)])


def penalised_root(blocks: jax.Array, penalty: jax.Array | float) -> jax.Array:
    """The Cholesky factor of the `toeplitz` matrix, plus ``penalty`` times its mean variance."""
    ridge = penalty * mean_variance(blocks) * jnp.eye(blocks.shape[1])
    return jax.lax.linalg.cholesky(toeplitz(blocks.at[0].add(ridge)), symmetrize_input=False)


def mean_variance(blocks: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.diagonal(blocks[0]).mean(), 1e-20)


def ridge_path(blocks: jax.Array, target: jax.Array, penalties: jax.Array) -> jax.Array:
    """Nearly the ridge solution for each of the ``penalties``, with shape (penalties, unknowns).

    A penalty shifts the matrix but not its Krylov space, so one run of Lanczos's method serves all.
    """
    matrix = toeplitz(blocks) / mean_variance(blocks)
    target = target / mean_variance(blocks)

    def step(index: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        basis, images, vector = state
        size = jnp.linalg.norm(vector)
        for _ in range(2):  # In single precision, once leaves the basis far from orthogonal.
            vector -= dot(dot(basis, vector), basis)
        left = jnp.linalg.norm(vector)
        vector = jnp.where(left > 1e-5 * size, vector / left, 0)
        image = dot(matrix, vector)
        return basis.at[index].set(vector), images.at[index].set(image), image

    empty = jnp.zeros((min(_KRYLOV_STEPS, len(target)), len(target)))
    basis, images, _ = jax.lax.fori_loop(0, len(empty), step, (empty, empty, target))
    values, axes = jnp.linalg.eigh(dot(basis, images.T))
    along = dot(dot(basis, target), axes) / (jnp.maximum(values, 0) + penalties[:, None])
    return dot(dot(along, axes.T), basis)
