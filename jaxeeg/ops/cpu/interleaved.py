"""Products of many small matrices, eight at a time, with one matrix in each lane of a vector.

A library's product spends longer on packing a small matrix than on multiplying it. Here a product
is a plain sum of vectors, which also fuses with the arithmetic that follows it.
"""

import math

import jax
import jax.numpy as jnp

from jaxeeg.ops.cpu.xla import fusion_barrier

LARGEST = 24
"""The most rows of a matrix for which this is used. A product is unrolled over them."""
_LANES = 8


def interleave(matrices: jax.Array) -> jax.Array:
    """(..., n, n) as (groups, n, n, lanes), with zeros to fill the last group."""
    size = matrices.shape[-2:]
    flat = matrices.reshape(-1, *size)
    flat = jnp.pad(flat, ((0, -len(flat) % _LANES), (0, 0), (0, 0)))
    return fusion_barrier(jnp.moveaxis(fusion_barrier(flat.reshape(-1, _LANES, *size)), 1, -1))


def separate(groups: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Undo `interleave`, for matrices that had this ``shape``."""
    flat = fusion_barrier(jnp.moveaxis(fusion_barrier(groups), -1, 1)).reshape(-1, *shape[-2:])
    return flat[: math.prod(shape[:-2])].reshape(shape)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """The matrix products of two arrays of shape (groups, n, n, lanes)."""
    # Each value is read n times, and would be computed as often if its sum fused with this one.
    a, b = fusion_barrier(a), fusion_barrier(b)
    first, *others = (a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2]))
    return fusion_barrier(sum(others, first))
