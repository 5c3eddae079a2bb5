"""Convolutions with stride 1. Kernels are (time, rows, columns, in, out).

The CPU forms are matmuls, because the gradient of ``lax.conv`` there is 3 to 20 times slower in
three dimensions, under ``vmap`` and inside a loop.
"""

from itertools import product

import jax
import jax.numpy as jnp

from jaxeeg.ops import grid_conv
from jaxeeg.ops.channelwise import joined_relu, plus
from jaxeeg.ops.chunks import in_chunks, whole_unless_large
from jaxeeg.ops.form import Form, is_native
from jaxeeg.ops.matmul import by_channels, matmul
from jaxeeg.ops.norm import Affine, Features, Parts


def conv(x: jax.Array, kernel: jax.Array, padding: tuple[int, int, int], form: Form) -> jax.Array:
    """Cross-correlation in the precision of ``x``, zero-padded in time, rows and columns."""
    kernel = kernel.astype(x.dtype)
    in_time, in_rows, in_columns = ((p, p) for p in padding)
    if is_native(form):
        layout = ("HWNTC", "THWIO", "HWNTC")
        pads = (in_time, in_rows, in_columns)
        return jax.lax.conv_general_dilated(x, kernel, (1, 1, 1), pads, dimension_numbers=layout)

    *taps, n_in, n_out = kernel.shape
    x = jnp.pad(x, (in_rows, in_columns, (0, 0), in_time, (0, 0)))
    n_times, n_rows, n_columns = (x.shape[a] - k + 1 for a, k in zip((3, 0, 1), taps, strict=True))
    shifts = [
        (slice(r, r + n_rows), slice(c, c + n_columns), slice(None), slice(t, t + n_times))
        for t, r, c in product(*map(range, taps))
    ]
    # Whichever side has fewer channels is the one that is repeated for every tap.
    if n_in <= n_out:
        patches = jnp.concatenate([x[shift] for shift in shifts], -1)
        return matmul(patches, kernel.reshape(-1, n_out))
    per_tap = matmul(x, kernel.reshape(-1, n_in, n_out).swapaxes(0, 1).reshape(n_in, -1))
    terms = [per_tap[shift][..., i * n_out : (i + 1) * n_out] for i, shift in enumerate(shifts)]
    return sum(terms[1:], terms[0])


def conv_frames(parts: Parts, kernel: jax.Array, affine: Affine | None = None) -> jax.Array:
    """XLA's size-keeping 2D convolution of the feature maps ``parts``, joined along channels.

    Batch and time become one axis of frames, which fill a TPU's lanes whatever the channels.

    Args:
        kernel: Shape (rows, columns, in, out).
        affine: If given, its `Affine.relu` is applied first.

    Returns:
        Shape (rows, columns, frames, out).
    """
    x = jnp.concatenate([jax.lax.collapse(part, 2, 4) for part in parts], -1)
    x, layout = affine.relu(x) if affine else x, ("HWNC", "HWIO", "HWNC")
    return jax.lax.conv_general_dilated(
        x, kernel.astype(x.dtype), (1, 1), "SAME", dimension_numbers=layout
    )


def relu_conv(
    x: Features, affine: Affine, kernel: jax.Array, bias: jax.Array, mask: jax.Array, form: Form
) -> tuple[Features, Features]:
    """Scale, shift and ReLU, then a size-keeping convolution. ``kernel`` is 1x1x1 or 1x3x3.

    This hands back ``x`` first, and later layers should take it from here: see `in_chunks`.
    """
    size, (n_rows, n_columns, n_examples, n_times, _) = kernel.shape[1], x.parts[0].shape

    def native(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        y = conv_frames(chunk, kernel[0], affine)
        return (y + bias.astype(y.dtype)).reshape(*chunk[0].shape[:-1], -1)

    if is_native(form):
        kept, y, moments = whole_unless_large(native, (affine, kernel, bias), x.parts, mask)
        return x._replace(parts=kept), Features((y,), moments)

    def layer(weights: tuple[Affine, jax.Array, jax.Array], chunk: Parts) -> jax.Array:
        affine, kernel, bias = weights
        active = joined_relu(affine, chunk)
        return plus((grid_conv.convolve if size == 3 else by_channels)(active, kernel), bias)

    kernel = grid_conv.transform_kernel(kernel[0], n_rows) if size == 3 else kernel[0, 0, 0]
    frames = tuple(jax.lax.collapse(part, 2, 4) for part in x.parts)
    frames, y, moments = in_chunks(layer, (affine, kernel, bias), frames, mask.repeat(n_times))
    *parts, y = (v.reshape(n_rows, n_columns, n_examples, n_times, -1) for v in (*frames, y))
    return x._replace(parts=tuple(parts)), Features((y,), moments)
