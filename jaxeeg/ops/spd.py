"""Functions of symmetric positive definite matrices, as fixed numbers of matrix products.

A polynomial has a finite gradient at equal eigenvalues, where that of ``eigh`` has none. It also
needs no float64, suits accelerators, and exports as plain products.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu import interleaved

# The recurrences grow fast outside their interval, so an accelerator must not narrow their inputs.
matmul = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

RELATIVE_FLOOR = 3e-3
"""The share of a matrix's Frobenius norm that `floored_log` adds to its eigenvalues."""
_BLOCK = 6
"""The logarithm's polynomial has the square of so many terms, in twice as many products less 2."""
_POLAR_STEPS = 12


@jax.custom_vjp
def gram(x: jax.Array) -> jax.Array:
    """The (..., n, n) inner products of the rows of (..., n, columns). Its gradient is one product.

    Example:
        >>> gram(jnp.array([[3.0, 4.0]])).tolist()
        [[25.0]]
    """
    return matmul(x, x.mT)


gram.defvjp(lambda x: (gram(x), x), lambda x, g: (matmul(g + g.mT, x),))


def floored_log(matrices: jax.Array, backend: Backend = "native") -> jax.Array:
    """The matrix logarithm, once the eigenvalues are raised by `RELATIVE_FLOOR` of their norm.

    The floor bounds the condition number, so one Chebyshev series serves every matrix. Each log
    eigenvalue is within 0.01 of the exact one. The series is summed in blocks (Paterson and
    Stockmeyer 1973), by Clenshaw's recurrence.

    Args:
        matrices: Symmetric, positive semidefinite and not zero, with shape (..., n, n).
        backend: ``cpu`` interleaves small matrices.

    Returns:
        The logarithms, in the same shape.

    Example:
        >>> logs = floored_log(jnp.diag(jnp.exp(jnp.array([1.0, 2.0]))))
        >>> [round(float(value), 1) for value in jnp.diag(logs)]
        [1.0, 2.0]
    """
    identity = np.eye(matrices.shape[-1], dtype=np.float32)
    norm = jnp.sqrt(jnp.square(matrices).sum((-2, -1), keepdims=True))
    x = matrices * (2 / norm) - identity
    if is_native(backend) or len(identity) > interleaved.LARGEST:
        logs = _summed(x, identity, partial(_product, matmul))
    else:
        product = partial(_product, jax.jit(interleaved.product))
        logs = _summed(interleaved.interleave(x), identity[..., None], product)
        logs = interleaved.separate(logs, x.shape)
    return logs + jnp.log(norm) * identity


def _summed(x: jax.Array, identity: np.ndarray, product: Callable[..., jax.Array]) -> jax.Array:
    """The logarithm's series at matrices ``x``, whose eigenvalues are from -1 to 1."""
    terms: list[Any] = [identity, x]
    for _ in range(_BLOCK - 1):
        terms.append(2 * product(x, terms[-1]) - terms[-2])
    step = terms.pop()
    first, *others, total = (
        sum(weight * term for weight, term in zip(row, terms, strict=True)) for row in _series()
    )
    before: Any = 0
    for block in reversed(others):
        total, before = block + 2 * product(step, total) - before, total
    return first + product(step, total) - before


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(times: Callable[..., jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
    """``times(a, b)`` for symmetric matrices. Its gradient saves the time to transpose them."""
    return times(a, b)


_product.defvjp(
    lambda times, a, b: (times(a, b), (a, b)),
    lambda times, ab, g: (times(g, ab[1]), times(ab[0], g)),
)


@cache
def _series() -> list[list[float]]:
    """The weight of T_i(x) T_j(T_block(x)) in row j and column i, for x from -1 to 1."""
    chebyshev = np.polynomial.Chebyshev.interpolate(
        lambda x: np.log((x + 1) / 2 + RELATIVE_FLOOR), 4 * _BLOCK**2
    )
    weights = np.array(chebyshev.coef[: _BLOCK**2], np.float64).reshape(_BLOCK, _BLOCK)
    for j in range(_BLOCK - 1, 0, -1):  # T_(a + i) = 2 T_a T_i - T_(a - i)
        weights[j - 1, :0:-1] -= weights[j, 1:]
        weights[j, 1:] *= 2
    return weights.tolist()


def orthonormal(matrix: jax.Array) -> jax.Array:
    """The nearest matrix with orthonormal columns, by the iteration of Newton and Schulz.

    Singular values of at least 3% of the Frobenius norm become 1. Smaller ones stay below 1.

    Args:
        matrix: Not zero, with shape (rows, columns) and no more columns than rows.

    Example:
        >>> [round(float(value), 3) for value in orthonormal(jnp.array([[3.0], [4.0]]))[:, 0]]
        [0.6, 0.8]
    """
    matrix = matrix / jnp.sqrt(jnp.square(matrix).sum())
    for _ in range(_POLAR_STEPS):
        matrix = 1.5 * matrix - 0.5 * matmul(matrix, matmul(matrix.T, matrix))
    return matrix


def upper_triangle(matrices: jax.Array) -> jax.Array:
    """Symmetric (..., n, n) as vectors of n (n + 1) / 2 values, whose length is their norm."""
    n = matrices.shape[-1]
    rows, columns = np.triu_indices(n)
    flat = matrices.reshape(*matrices.shape[:-2], n * n)
    values = flat.at[..., n * rows + columns].get(mode="promise_in_bounds", unique_indices=True)
    return values * np.where(rows == columns, 1, np.sqrt(2)).astype(np.float32)
