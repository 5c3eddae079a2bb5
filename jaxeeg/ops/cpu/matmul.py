"""Matrix products whose gradients keep their operands' layout.

JAX's own gradient of a product yields a transposed result and then transposes it back. On a CPU
those copies cost a sixth of a DenseNet layer's time.
"""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

# Transforms and variances sum terms that cancel, so an accelerator must not narrow their inputs.
exact_einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

_N_SPREAD = 12
_LARGE = 10_000_000
"""Multiplications in a product that XLA shares among threads."""
WORTH_SPLITTING = 60_000_000
"""Multiplications in a batch of products, below which a second core gains nothing."""


def mix_leading(matrix: np.ndarray, x: jax.Array) -> jax.Array:
    """Multiplies ``x``, with shape (p, ...), by a constant (q, p) matrix, to give (q, ...)."""

    def product(m: np.ndarray, v: jax.Array) -> jax.Array:
        return exact_einsum("qp,p...->q...", np.ascontiguousarray(m, v.dtype), v)

    @jax.custom_vjp
    def mix(v: jax.Array) -> jax.Array:
        return product(matrix, v)

    mix.defvjp(lambda v: (product(matrix, v), None), lambda _, g: (product(matrix.T, g),))
    return mix(x)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def contract(axes: str, x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The einsum of two arrays over ``axes``, such as ``nc,co->no``, at full precision."""
    return exact_einsum(axes, x, kernel)


def _backward(axes: str, saved: tuple[jax.Array, jax.Array], g: jax.Array) -> tuple[jax.Array, ...]:
    (x, kernel), (of_x, of_kernel, of_y) = saved, re.split(",|->", axes)

    def gradient(result: str, other: str, values: jax.Array) -> jax.Array:
        # A product's axes are its first operand's and then its second's. Otherwise it transposes.
        leading = next(axis for axis in result if not (axis in other and axis in of_y))
        if leading in of_y:
            return exact_einsum(f"{of_y},{other}->{result}", g, values)
        return exact_einsum(f"{other},{of_y}->{result}", values, g)

    return gradient(of_x, of_kernel, kernel), gradient(of_kernel, of_x, x)


contract.defvjp(lambda axes, *args: (contract(axes, *args), args), _backward)


def pointwise_matmul(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """One product per point: (points, n, in) and (points, out, in) to (points, n, out)."""
    return contract("qnc,qoc->qno", x, kernel)


def by_channels(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """``x @ kernel`` as one product, which XLA shares among threads even for a small ``x``."""
    return contract("nc,co->no", x.reshape(-1, len(kernel)), kernel).reshape(*x.shape[:-1], -1)


def spread_matmul(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """`pointwise_matmul` for many small products, on more than one of a CPU's cores.

    XLA shares a product among threads only if it is large, and hands ops to another thread only
    once more than eight are ready. So the points go as a dozen ops.
    """
    each = x.shape[1] * kernel[0].size
    if each > _LARGE or each * len(x) < WORTH_SPLITTING:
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
