"""Average pooling, fused with the ops around it."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.form import Form, is_native
from jaxeeg.ops.matmul import matmul
from jaxeeg.ops.norm import Affine, relu_parts


def relu_conv_pool(
    parts: tuple[jax.Array, ...],
    affine: Affine,
    kernel: jax.Array,
    bias: jax.Array,
    window: tuple[int, int, int],
    time_stride: int,
    form: Form,
) -> jax.Array:
    """Scale, shift and ReLU of the joined ``parts``, a 1x1 convolution and an average pool.

    ``window`` is (time, rows, columns). The last two ops are linear, so the pool along time goes
    first and the convolution sees a third of the frames.
    """
    n_times, n_rows, n_columns = window
    dtype = parts[0].dtype
    weights = (kernel[0, 0, 0] / prod(window)).astype(dtype)
    activations = relu_parts(parts, affine)
    if is_native(form):
        sizes, strides = (n_rows, n_columns, 1, n_times, 1), (1, 1, 1, time_stride, 1)
        x = jnp.concatenate(activations, -1)
        y = jax.lax.reduce_window(x, np.zeros((), dtype), jax.lax.add, sizes, strides, "VALID")
        return y @ weights + bias.astype(dtype)

    x = jnp.concatenate([_window_sum(a, 3, n_times, time_stride) for a in activations], -1)
    y = _window_sum(_window_sum(matmul(x, weights), 0, n_rows, 1), 1, n_columns, 1)
    return y + bias.astype(dtype)


def relu_global_mean(parts: tuple[jax.Array, ...], affine: Affine) -> jax.Array:
    """Scale, shift and ReLU of the joined ``parts``, averaged to (batch, channels) in float32."""
    means = [x.mean((0, 1, 3), dtype=jnp.float32) for x in relu_parts(parts, affine)]
    return jnp.concatenate(means, -1)


def _window_sum(x: jax.Array, axis: int, size: int, stride: int) -> jax.Array:
    """Sums over sliding windows. The gradient of ``reduce_window`` is ten times slower on a CPU."""
    cells = np.arange(x.shape[axis])
    n_out = (len(cells) - size) // stride + 1

    def collect(v: jax.Array) -> jax.Array:
        span = (n_out - 1) * stride + 1
        terms = [jax.lax.slice_in_dim(v, i, i + span, stride, axis) for i in range(size)]
        return sum(terms[1:], terms[0])

    def spread(_: None, g: jax.Array) -> tuple[jax.Array]:
        terms = []
        for back in range(-(-size // stride)):
            source = cells // stride - back
            inside = (source >= 0) & (source < n_out) & (cells - source * stride < size)
            term = jnp.take(g, source, axis, mode="clip")
            terms.append(term * inside.reshape(-1, *[1] * (g.ndim - axis - 1)).astype(g.dtype))
        return (sum(terms[1:], terms[0]),)

    window_sum = jax.custom_vjp(collect)
    window_sum.defvjp(lambda v: (collect(v), None), spread)
    return window_sum(x)
