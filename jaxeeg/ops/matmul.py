"""Matrix products whose gradients keep their operands' layout.

JAX's own gradient of a product yields a transposed result and then transposes it back. On a CPU
those copies cost a sixth of a DenseNet layer's time.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

# Transforms and variances sum terms that cancel, so an accelerator must not narrow their inputs.
exact_einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

_N_SPREAD = 12
_LARGE = 10_000_000
"""Multiplications in a product that XLA shares among threads."""


def mix_leading(matrix: np.ndarray, x: jax.Array) -> jax.Array:
    """A constant (q, p) matrix times the leading axis of ``x``: (p, ...) to (q, ...)."""

    def product(m: np.ndarray, v: jax.Array) -> jax.Array:
        return exact_einsum("qp,p...->q...", np.ascontiguousarray(m, v.dtype), v)

    @jax.custom_vjp
    def mix(v: jax.Array) -> jax.Array:
        return product(matrix, v)

    mix.defvjp(lambda v: (product(matrix, v), None), lambda _, g: (product(matrix.T, g),))
    return mix(x)


@jax.custom_vjp
def pointwise_matmul(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """One product per point: (points, n, in) and (points, out, in) to (points, n, out)."""
    return exact_einsum("qnc,qoc->qno", x, kernel)


def _forward(x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    return pointwise_matmul(x, kernel), (x, kernel)


def _backward(saved: tuple[jax.Array, jax.Array], g: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, kernel = saved
    return exact_einsum("qno,qoc->qnc", g, kernel), exact_einsum("qno,qnc->qoc", g, x)


pointwise_matmul.defvjp(_forward, _backward)


def spread_matmul(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """`pointwise_matmul` for many small products, on more than one of a CPU's cores.

    XLA shares a product among threads only if it is large, and hands ops to another thread only
    once more than eight are ready. So the points go as a dozen ops.
    """
    each = x.shape[1] * kernel[0].size
    if each > _LARGE or each * len(x) < _N_SPREAD * _LARGE // 2:
        return pointwise_matmul(x, kernel)
    pairs = zip(*(jnp.array_split(v, min(_N_SPREAD, len(x))) for v in (x, kernel)), strict=True)
    return jnp.concatenate([pointwise_matmul(*pair) for pair in pairs])


def matmul(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """``x @ kernel`` for a tall (..., in) ``x`` and an (in, out) kernel.

    XLA takes the kernel's gradient from a transposed copy of a whole operand, except in a batched
    product. So the rows are split into two batches.
    """
    rows = x.reshape(-1, x.shape[-1])
    if len(rows) % 2:
        return x @ kernel
    halves = pointwise_matmul(rows.reshape(2, -1, rows.shape[-1]), jnp.stack([kernel.T] * 2))
    return halves.reshape(*x.shape[:-1], -1)
