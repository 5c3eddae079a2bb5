"""MDFNet's dense block and transition, in which every map is standardised over its cells.

Maps have shape (channels, rows, columns, batch, time). The norm learns nothing and takes each map
alone, so a map is standardised once, when it is made, and not again for every layer that reads it.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu import channels_first
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.rows import Layer

EPSILON = 1e-5


@jax.custom_vjp
def standardise(x: jax.Array) -> jax.Array:
    """Gives each map of ``x`` a mean of 0 and a variance of 1. A flat map becomes zeros."""
    return _standardise(x)[0]


def _mean(x: jax.Array) -> jax.Array:
    return fusion_barrier(x.mean(1, keepdims=True))


def _by_cell(x: jax.Array) -> jax.Array:
    return x.reshape(len(x), x.shape[1] * x.shape[2], -1).astype(jnp.float32)


@jax.jit
def _standardise(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    values = fusion_barrier(_by_cell(x))
    mean = _mean(values)
    scale = fusion_barrier(jax.lax.rsqrt(_mean(jnp.square(values - mean)) + EPSILON))
    y = fusion_barrier((values - mean) * scale).astype(x.dtype).reshape(x.shape)
    return y, (y, scale)


@jax.jit
def _standardise_backward(saved: tuple[jax.Array, jax.Array], g: jax.Array) -> tuple[jax.Array]:
    y, scale, flat = _by_cell(saved[0]), saved[1], fusion_barrier(_by_cell(g))
    of_x = fusion_barrier(scale * (flat - _mean(flat) - y * _mean(flat * y)))
    return (of_x.astype(g.dtype).reshape(g.shape),)


standardise.defvjp(_standardise, _standardise_backward)


def stage(x: jax.Array, layers: Sequence[Layer], transition: Layer, backend: Backend) -> jax.Array:
    """A dense block and its transition, both with "SAME" padding.

    Each dense layer is the norm, a convolution in space and ReLU, and its result is appended. The
    transition is the norm, ReLU and a convolution in time.

    Args:
        x: The maps, with shape (channels, rows, columns, batch, time).
        layers: Each dense layer's kernel of shape (rows, columns, in, out), and its bias.
        transition: A kernel of shape (taps, in, out), and its bias.

    Returns:
        The transition's maps, with shape (out, rows, columns, batch, time).
    """
    conv = _native_conv if is_native(backend) else _cpu_conv
    x = standardise(x)
    for kernel, bias in layers:
        y = jax.nn.relu(conv(x, kernel[:, :, None], bias))
        x = jnp.concatenate([x, standardise(y)])
    return conv(jax.nn.relu(x), transition[0][None, None], transition[1])


def fuse(x: jax.Array, layer: Layer, backend: Backend) -> jax.Array:
    """The maps' sum under a (channels, 1) kernel and its bias, as (rows, columns, batch, time)."""
    (kernel, bias), x = layer, x.astype(jnp.float32)
    y = (
        jnp.tensordot(kernel.T, x, 1)
        if is_native(backend)
        else channels_first.mix_channels(kernel, x)
    )
    return y[0] + bias


@jax.jit
def _cpu_conv(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    y = channels_first.conv(x.astype(jnp.float32), kernel[:, :, None])
    return (y + bias.reshape(-1, 1, 1, 1, 1)).astype(x.dtype)


def _native_conv(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """XLA's 2D convolution in space or in time, by a (rows, columns, taps, in, out) kernel."""
    n_in, n_rows, n_columns, n_examples, n_times = x.shape
    if kernel.shape[2] == 1:
        images, kernel = x.reshape(n_in, n_rows, n_columns, -1), kernel[:, :, 0]
        layout = ("CHWN", "HWIO", "CHWN")
    else:
        images, kernel = x.reshape(n_in, -1, n_examples, n_times), kernel[0]
        layout = ("CHNW", "HWIO", "CHNW")
    y = jax.lax.conv_general_dilated(
        images, kernel.astype(x.dtype), (1, 1), "SAME", dimension_numbers=layout
    )
    return (y + bias.astype(x.dtype).reshape(-1, 1, 1, 1)).reshape(-1, *x.shape[1:])
