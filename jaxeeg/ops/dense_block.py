"""DenseNet's dense layer, transition and final mean, each fused with its norm and ReLU."""

from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.conv import conv_2d
from jaxeeg.ops.cpu import winograd_rows
from jaxeeg.ops.cpu.channelwise import add_bias, joined_relu
from jaxeeg.ops.cpu.chunked_remat import in_chunks, whole_unless_large
from jaxeeg.ops.cpu.matmul import by_channels, mix_leading
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Affine, ConcatFeatures, Parts


def relu_conv_pool(
    x: ConcatFeatures,
    affine: Affine,
    kernel: jax.Array,
    bias: jax.Array,
    window: tuple[int, int, int],
    time_stride: int,
    mask: jax.Array,
    backend: Backend,
) -> ConcatFeatures:
    """DenseNet's transition: scale, shift and ReLU, a 1x1 convolution, and an average pool.

    The last two ops are linear, so they can swap. On a CPU the pool goes first, and the convolution
    sees a fifth as much. Elsewhere moving data costs more, so the convolution first halves it.

    Args:
        x: Feature maps with shape (rows, columns, batch, time, in) when joined.
        kernel: The weights, with shape (1, 1, 1, in, out). ``bias`` has shape (out,).
        window: The pool's size in time, rows and columns. It is not padded.
        time_stride: The pool's stride in time. In space its stride is 1.
        mask: 1 for each example that counts towards the moments, with shape (batch,).

    Returns:
        The pooled feature map of ``out`` channels, with its moments.
    """
    n_times, n_rows, n_columns = window
    kernel = kernel[0, 0, 0] / prod(window)

    def native(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        y = conv_2d(chunk, kernel[None, None], affine).reshape(*chunk[0].shape[:-1], -1)
        sizes, strides = (n_rows, n_columns, 1, n_times, 1), (1, 1, 1, time_stride, 1)
        y = jax.lax.reduce_window(y, np.zeros((), y.dtype), jax.lax.add, sizes, strides, "VALID")
        return (jax.lax.collapse(y, 2, 4) + bias.astype(y.dtype)).reshape(y.shape)

    def layer(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        y = fusion_barrier(_window_sum(joined_relu(affine, chunk), 3, n_times, time_stride))
        y = fusion_barrier(_window_sum(_window_sum(y, 0, n_rows, 1), 1, n_columns, 1))
        return add_bias(by_channels(y, kernel), bias)

    run = partial(whole_unless_large, native) if is_native(backend) else partial(in_chunks, layer)
    _, y, moments = run((affine, kernel, bias), x.parts, mask)
    return ConcatFeatures((y,), moments)


def relu_global_mean(x: ConcatFeatures, affine: Affine, backend: Backend) -> jax.Array:
    """The float32 mean of ``affine.relu(x)`` over cells and time, with shape (batch, channels)."""
    if is_native(backend):
        frames = jnp.concatenate([jax.lax.collapse(part, 2, 4) for part in x.parts], -1)
        by_frame = affine.relu(frames).mean((0, 1), jnp.float32)
        return by_frame.reshape(*x.parts[0].shape[2:4], -1).mean(1)
    active = joined_relu(affine, tuple(part.astype(jnp.float32) for part in x.parts))
    cells = jax.lax.collapse(active, 0, 2)
    return mix_leading(np.full((1, len(cells)), 1 / len(cells)), cells)[0].mean(1)


def _window_sum(x: jax.Array, axis: int, size: int, stride: int) -> jax.Array:
    """Sums ``x`` over sliding windows along ``axis``, without padding.

    The gradient of ``reduce_window`` is ten times slower on a CPU.
    """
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


def relu_conv(
    x: ConcatFeatures,
    affine: Affine,
    kernel: jax.Array,
    bias: jax.Array,
    mask: jax.Array,
    backend: Backend,
) -> tuple[ConcatFeatures, ConcatFeatures]:
    """DenseNet's layer: scale, shift and ReLU, then a spatial convolution with "SAME" padding.

    Args:
        x: Feature maps with shape (rows, columns, batch, time, in) when joined.
        kernel: The weights, with shape (1, size, size, in, out). Sizes other than 1 and 3 take the
            native form. ``bias`` has shape (out,).
        mask: 1 for each example that counts towards the moments, with shape (batch,).

    Returns:
        ``x`` itself, which later layers should take from here (see `in_chunks`), and then the new
        feature map of ``out`` channels, with its moments.
    """
    size, (n_rows, n_columns, n_examples, n_times, _) = kernel.shape[1], x.parts[0].shape

    def native(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        y = conv_2d(chunk, kernel[0], affine)
        return (y + bias.astype(y.dtype)).reshape(*chunk[0].shape[:-1], -1)

    if is_native(backend) or kernel.shape[1:3] not in ((1, 1), (3, 3)):
        kept, y, moments = whole_unless_large(native, (affine, kernel, bias), x.parts, mask)
        return x._replace(parts=kept), ConcatFeatures((y,), moments)

    def layer(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        active = joined_relu(affine, chunk)
        return add_bias(
            (winograd_rows.convolve if size == 3 else by_channels)(active, kernel), bias
        )

    kernel = winograd_rows.transform_kernel(kernel[0], n_rows) if size == 3 else kernel[0, 0, 0]
    frames = tuple(jax.lax.collapse(part, 2, 4) for part in x.parts)
    frames, y, moments = in_chunks(layer, (affine, kernel, bias), frames, mask.repeat(n_times))
    *parts, y = (v.reshape(n_rows, n_columns, n_examples, n_times, -1) for v in (*frames, y))
    return x._replace(parts=tuple(parts)), ConcatFeatures((y,), moments)
