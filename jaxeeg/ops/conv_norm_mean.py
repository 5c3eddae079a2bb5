"""Centring, convolution along time, batch norm, ReLU and the mean over time as one op."""

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu import channels_first
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Norm
from jaxeeg.ops.rows import Layer, conv_rows, row_moments


def conv_norm_mean(
    x: jax.Array, conv: Layer, norm: Norm, mask: jax.Array, backend: Backend
) -> jax.Array:
    """Removes each channel's mean, convolves, normalises, applies ReLU and averages over time.

    Args:
        x: The windows, with shape (batch, channels, time).
        conv: A kernel of shape (taps, channels, out) for "SAME" padding, and its bias.
        norm: Turns the convolution's moments into a scale and a shift.
        mask: 1 for each example that counts towards those moments; shape (batch,).

    Returns:
        The means in float32, with shape (batch, out).
    """
    if is_native(backend):
        y = conv_rows((x - x.mean(2, keepdims=True, dtype=jnp.float32)).astype(x.dtype), conv)
        scale, shift = norm(row_moments(y, mask))
        return jax.nn.relu(y * scale[:, None] + shift[:, None]).mean(2)

    (kernel, bias), rows = conv, fusion_barrier(x.swapaxes(0, 1).astype(jnp.float32))
    y = channels_first.conv(fusion_barrier(rows - rows.mean(2, keepdims=True)), kernel[None])
    # The bias only moves the mean, so it joins the norm's shift and saves a pass.
    moments = row_moments(y, mask, batch_axis=1)
    scale, shift = norm(moments._replace(mean=moments.mean + bias))
    y = y * scale[:, None, None] + (shift + bias * scale)[:, None, None]
    return fusion_barrier(jax.nn.relu(y).mean(2)).T
