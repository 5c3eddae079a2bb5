"""A dense block and its transition, in which every map is standardised over its cells."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend
from jaxeeg.ops.rows import Layer

EPSILON = 1e-5


def standardise(x: jax.Array) -> jax.Array:
    centred = x - x.mean((1, 2), keepdims=True, dtype=jnp.float32)
    variance = jnp.square(centred).mean((1, 2), keepdims=True)
    return (centred * jax.lax.rsqrt(variance + EPSILON)).astype(x.dtype)


def stage(x: jax.Array, layers: Sequence[Layer], transition: Layer, backend: Backend) -> jax.Array:
    def conv(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
        layout = ("CHWNT", "THWIO", "CHWNT")
        y = jax.lax.conv_general_dilated(
            x, kernel.astype(x.dtype), (1, 1, 1), "SAME", dimension_numbers=layout
        )
        return y + bias.astype(x.dtype).reshape(-1, 1, 1, 1, 1)

    x = standardise(x)
    for kernel, bias in layers:
        x = jnp.concatenate([x, standardise(jax.nn.relu(conv(x, kernel[None], bias)))])
    return conv(jax.nn.relu(x), transition[0][:, None, None], transition[1])
