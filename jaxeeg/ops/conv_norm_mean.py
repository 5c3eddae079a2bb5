"""Centring, convolution along time, batch norm, ReLU and the mean over time as one op."""

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend
from jaxeeg.ops.norm import Norm
from jaxeeg.ops.rows import Layer, conv_rows, row_moments


def conv_norm_mean(
    x: jax.Array, conv: Layer, norm: Norm, mask: jax.Array, backend: Backend
) -> jax.Array:
    """Removes each channel's mean, convolves, normalises, applies ReLU and averages over time."""
    y = conv_rows((x - x.mean(2, keepdims=True, dtype=jnp.float32)).astype(x.dtype), conv)
    scale, shift = norm(row_moments(y, mask))
    return jax.nn.relu(y * scale[:, None] + shift[:, None]).mean(2)
