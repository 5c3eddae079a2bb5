"""Normalising and pooling time-major arrays, with shape (time, batch, rows, columns, channels).

These networks have as few as six channels, too few to fill a vector register. So each op works on a
frame's cells and channels as one axis.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.cpu.matmul import mix_leading
from jaxeeg.ops.cpu.max_pool import maximum
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Affine, Moments


def as_frames(windows: jax.Array) -> jax.Array:
    """Transposes ``windows`` from (batch, channels, time) to (time, batch, 1, 1, channels)."""
    return fusion_barrier(windows.transpose(2, 0, 1))[:, :, None, None]


def flatten(x: jax.Array) -> jax.Array:
    """Flattens ``x`` to (batch, features) in float32, ordered by time, row, column and channel."""
    return x.swapaxes(0, 1).reshape(x.shape[1], -1).astype(jnp.float32)


def join(parts: Sequence[jax.Array]) -> jax.Array:
    """Concatenates time-major arrays along their channels."""
    return jnp.concatenate([fusion_barrier(part) for part in parts], -1)


def frame_moments(x: jax.Array, mask: jax.Array) -> Moments:
    """The moments of each channel of time-major ``x``, over the examples whose ``mask`` is 1."""
    n_times, n_examples, n_rows, n_columns, n_channels = x.shape
    values = x.astype(jnp.float32).reshape(n_times, -1)
    n_values = jnp.maximum(mask.sum(), 1) * (n_times * n_rows * n_columns)

    def mean(v: jax.Array) -> jax.Array:
        by_example = v.sum(0).reshape(n_examples, -1, n_channels).sum(1)
        return (by_example * mask[:, None]).sum(0) / n_values

    first = mean(values)
    return Moments(first, jnp.maximum(mean(values * values) - first * first, 0), n_values)


def scale_and_shift(x: jax.Array, affine: Affine) -> jax.Array:
    """Applies ``affine`` to each channel of time-major ``x``, keeping its shape and precision."""
    values = x.reshape(len(x), -1)
    scale, shift = (jnp.tile(v, values.shape[1] // x.shape[-1]) for v in affine)
    return (values * scale + shift).astype(x.dtype).reshape(x.shape)


def _pools(x: jax.Array, size: int) -> jax.Array:
    """Reshapes ``x`` to (pools, size, all else), without the frames past the last whole pool."""
    n_pools = len(x) // size
    return x[: n_pools * size].reshape(n_pools, size, -1)


def max_pool(x: jax.Array, size: int) -> jax.Array:
    """The maximum of each ``size`` time steps of ``x``, which leaves ``time // size`` of them."""
    return maximum(fusion_barrier(_pools(x, size))).reshape(-1, *x.shape[1:])


def average_pool(x: jax.Array, size: int, stride: int | None = None) -> jax.Array:
    """The mean of ``size`` time steps of ``x``, every ``stride`` (by default ``size``) steps.

    There is no padding, so ``(time - size) // stride + 1`` steps are left.
    """
    if stride is None:
        pools = _pools(x, size)
        total = sum((pools[:, i] for i in range(1, size)), pools[:, 0])
        return (total / size).reshape(-1, *x.shape[1:])
    offsets = np.arange(len(x)) - np.arange(0, len(x) - size + 1, stride)[:, None]
    return mix_leading(((offsets >= 0) & (offsets < size)).astype(np.float32), x) / size
