"""Convolutions with stride 1. Kernels are (time, rows, columns, in, out).

The CPU forms are matmuls, because the gradient of ``lax.conv`` there is 3 to 20 times slower in
three dimensions, under ``vmap`` and inside a loop.
"""

from itertools import product

import jax
import jax.numpy as jnp

from jaxeeg.ops import fourier
from jaxeeg.ops.form import Form, is_native
from jaxeeg.ops.matmul import exact_einsum, matmul, mix_leading, pointwise_matmul
from jaxeeg.ops.norm import Affine, relu_parts


def as_feature_map(grids: jax.Array) -> jax.Array:
    """(batch, time, rows, columns) as a feature map of one channel."""
    return grids.transpose(2, 3, 0, 1)[..., None]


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


def relu_conv(
    parts: tuple[jax.Array, ...], affine: Affine, kernel: jax.Array, bias: jax.Array, form: Form
) -> jax.Array:
    """Scale, shift and ReLU of the joined ``parts``, then a size-keeping spatial convolution.

    ``kernel`` is (1, rows, columns, in, out), with odd sizes.
    """
    x = jnp.concatenate(relu_parts(parts, affine), -1)
    is_one_tile = (
        not is_native(form)
        and kernel.shape[1:3] == (3, 3)
        and x.shape[0] * x.shape[1] <= fourier.MAX_CELLS
        and x.dtype == jnp.float32
    )
    if is_one_tile:
        return _conv_one_tile(x, kernel) + bias
    padding = (0, kernel.shape[1] // 2, kernel.shape[2] // 2)
    return conv(x, kernel, padding, form) + bias.astype(x.dtype)


def _conv_one_tile(x: jax.Array, kernel: jax.Array) -> jax.Array:
    n_rows, n_columns, *_, n_in = x.shape
    tile = fourier.transforms(n_rows, n_columns)
    signal = mix_leading(tile.signal, x.reshape(n_rows * n_columns, -1, n_in))
    weights = exact_einsum("qk,kco->qoc", tile.kernel, kernel.reshape(9, n_in, -1))
    return mix_leading(tile.output, pointwise_matmul(signal, weights)).reshape(*x.shape[:-1], -1)
