"""Size-keeping convolutions of feature maps, with stride 1.

The CPU form is matmuls, because the gradient of ``lax.conv`` there is 3 to 20 times slower in three
dimensions, under ``vmap`` and inside a loop.
"""

from itertools import product

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu.matmul import matmul
from jaxeeg.ops.norm import Affine, Parts


def conv(x: jax.Array, kernel: jax.Array, backend: Backend) -> jax.Array:
    """Cross-correlates a feature map with ``kernel``, with "SAME" padding.

    Args:
        x: A feature map with shape (rows, columns, batch, time, in).
        kernel: The weights, with shape (time, rows, columns, in, out).

    Returns:
        A feature map with shape (rows, columns, batch, time, out), in the precision of ``x``.
    """
    kernel = kernel.astype(x.dtype)
    if is_native(backend):
        layout = ("HWNTC", "THWIO", "HWNTC")
        return jax.lax.conv_general_dilated(x, kernel, (1, 1, 1), "SAME", dimension_numbers=layout)

    *taps, n_in, n_out = kernel.shape
    n_rows, n_columns, _, n_times, _ = x.shape
    in_time, in_rows, in_columns = (((k - 1) // 2, k // 2) for k in taps)
    x = jnp.pad(x, (in_rows, in_columns, (0, 0), in_time, (0, 0)))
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


def conv_2d(parts: Parts, kernel: jax.Array, affine: Affine | None = None) -> jax.Array:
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
