"""Gramian angular difference fields, kept as their two factors.

A field has rank two, so its convolution is one matmul of the factors' shifts: the image is never
built, and there are fewer products too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.ops.cpu.xla import fusion_barrier


class GADFFactors(NamedTuple):
    """A batch of fields, as the cosine and sine of each sample's angle.

    Attributes:
        cos: The cosines, with shape (batch, depth, channels, time), and zero beyond each side.
        sin: The sines, laid out like ``cos``.
        sides: The number of samples in each example, with shape (batch,).
    """

    cos: jax.Array
    sin: jax.Array
    sides: jax.Array

    def feature_map(self) -> jax.Array:
        """The fields as images, with shape (time, time, batch, depth, channels)."""
        cos, sin = (jnp.moveaxis(factor, -1, 0) for factor in (self.cos, self.sin))
        return sin[:, None] * cos - cos[:, None] * sin


def conv_fields(x: GADFFactors, kernel: jax.Array, pool: int) -> jax.Array:
    """Convolves the fields with "SAME" padding, and groups the result into pools.

    ``kernel`` has shape (depth, size, size, in, out), with an odd depth and size. The result has
    shape (batch x depth x rows, cells in a pool, columns x out), where rows and columns count pools
    of ``pool`` x ``pool`` cells.
    """
    n_examples, depth, n_in, n_times = x.cos.shape
    n_deep, n_taps, *_, n_out = kernel.shape
    n_planes, n_pools = n_examples * depth, n_times // pool
    side = n_pools * pool

    def shifts(*factors: jax.Array) -> jax.Array:
        """What each tap reads, with shape (depth taps x in, planes x factors, time, taps)."""
        v = jnp.stack(factors, 2)
        v = jnp.pad(v, ((0, 0), (n_deep // 2,) * 2, (0, 0), (0, 0), (n_taps // 2,) * 2))
        v = jnp.concatenate([v[:, i : i + depth] for i in range(n_deep)], 3)
        v = v.reshape(2 * n_planes, n_deep * n_in, -1).swapaxes(0, 1)
        return jnp.stack([v[..., i : i + side] for i in range(n_taps)], -1)

    rows = shifts(x.sin, -x.cos).reshape(-1, n_planes, 2, side, n_taps).transpose(1, 3, 0, 2, 4)
    # Columns go by their place in the pool, so that the pool's maximum reads whole stretches.
    columns = shifts(x.cos, x.sin).reshape(n_deep * n_in, -1, n_pools, pool, n_taps).swapaxes(2, 3)
    weights = kernel.transpose(0, 3, 2, 1, 4).reshape(n_deep * n_in, n_taps, -1)
    filtered = fusion_barrier(columns.reshape(len(weights), -1, n_taps)) @ weights.astype(
        columns.dtype
    )
    filtered = filtered.reshape(-1, n_planes, 2, side, n_taps, n_out).transpose(1, 0, 2, 4, 3, 5)
    y = fusion_barrier(rows.reshape(n_planes, side, -1)) @ fusion_barrier(filtered).reshape(
        n_planes, -1, side * n_out
    )
    return y.reshape(n_planes * n_pools, pool**2, -1)
