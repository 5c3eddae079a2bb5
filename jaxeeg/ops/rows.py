"""Plain ops on windows as they come, with shape (batch, channels, time)."""

import jax
import jax.numpy as jnp

from jaxeeg.ops.norm import Moments

Layer = tuple[jax.Array, jax.Array]
"""A kernel of shape (..., in, out), and its bias of shape (out,)."""


def conv_rows(x: jax.Array, layer: Layer) -> jax.Array:
    """XLA's convolution along time with "SAME" padding, by a (taps, in, out) kernel.

    A kernel of shape (in, out) is pointwise, and is a product.
    """
    kernel, bias = (v.astype(x.dtype) for v in layer)
    if kernel.ndim == 2:
        return jnp.einsum("bit,io->bot", x, kernel) + bias[:, None]
    layout = ("NCT", "TIO", "NCT")
    y = jax.lax.conv_general_dilated(x, kernel, (1,), "SAME", dimension_numbers=layout)
    return y + bias[:, None]


def row_moments(x: jax.Array, mask: jax.Array, batch_axis: int = 0) -> Moments:
    """The moments of each channel of ``x``, over the examples whose ``mask`` is 1.

    With a ``batch_axis`` of 1, ``x`` has shape (channels, batch, time).
    """
    x, n_values = x.astype(jnp.float32), jnp.maximum(mask.sum(), 1) * x.shape[2]
    weights = jnp.expand_dims(mask / n_values, 1 - batch_axis)
    mean, mean_square = ((v.sum(2) * weights).sum(batch_axis) for v in (x, x * x))
    return Moments(mean, jnp.maximum(mean_square - mean * mean, 0), n_values)
