"""An Inception block along time, and the correlations between two blocks' features."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops import long_conv
from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu.channels_first import mix_channels
from jaxeeg.ops.cpu.matmul import contract
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.norm import Norm
from jaxeeg.ops.rows import Layer, conv_rows, row_moments

EPSILON = 1e-6
"""What is added to each variance in a correlation, so that a silent feature gives 0."""


class Paths(NamedTuple):
    """The weights of a block's parallel paths, each as a kernel and its bias.

    Attributes:
        pointwise: A kernel of shape (in, out).
        temporal: For each path, a kernel of (in, width) and then one of (taps, width, out).
        pooled: A kernel of shape (in, out) that follows a max pool, if the block has that path.
    """

    pointwise: Layer
    temporal: Sequence[tuple[Layer, Layer]]
    pooled: Layer | None = None


def inception(
    x: jax.Array, norm: Norm, paths: Paths, pool_size: int, mask: jax.Array, backend: Backend
) -> jax.Array:
    """Batch norm, parallel paths with "SAME" padding, and ReLU.

    Args:
        x: The windows, with shape (batch, channels, time).
        norm: Turns their moments into a scale and a shift.
        pool_size: The samples of which the pooled path takes the maximum, at every sample.
        mask: 1 for each example that counts towards the moments; shape (batch,).

    Returns:
        The features of the paths in their order, with shape (batch, features, time).
    """
    if not is_native(backend):
        return _cpu_inception(x.astype(jnp.float32), norm, paths, pool_size, mask)
    scale, shift = norm(row_moments(x, mask))
    x = (x * scale[:, None] + shift[:, None]).astype(x.dtype)
    features = [conv_rows(x, paths.pointwise)]
    for first, (kernel, bias) in paths.temporal:
        features.append(
            long_conv.native(conv_rows(x, first), kernel) + bias.astype(x.dtype)[:, None]
        )
    if paths.pooled:
        features.append(conv_rows(_running_max(x, pool_size), paths.pooled))
    return jax.nn.relu(jnp.concatenate(features, 1))


def _cpu_inception(
    x: jax.Array, norm: Norm, paths: Paths, pool_size: int, mask: jax.Array
) -> jax.Array:
    """The norm is folded into the first kernels, so no gradient has to reach the input."""
    rows = fusion_barrier(x.swapaxes(0, 1))
    scale, shift = norm(row_moments(rows, mask, batch_axis=1))

    def pointwise(v: jax.Array, gain: jax.Array, layer: Layer) -> jax.Array:
        kernel, bias = layer
        return mix_channels(gain[:, None] * kernel, v) + (bias + shift @ kernel)[:, None, None]

    features = [pointwise(rows, scale, paths.pointwise)]
    if paths.temporal:
        kernels, biases = zip(*(first for first, _ in paths.temporal), strict=True)
        narrow = pointwise(rows, scale, (jnp.hstack(kernels), jnp.hstack(biases)))
        each = jnp.split(narrow, np.cumsum([len(bias) for bias in biases[:-1]], dtype=int))
        for v, (_, (kernel, bias)) in zip(each, paths.temporal, strict=True):
            features.append(long_conv.channels_first(v, kernel) + bias[:, None, None])
    if paths.pooled:
        # A negative scale turns the maximum into the minimum.
        sign = jnp.where(scale < 0, -1.0, 1.0)
        pooled = fusion_barrier(_running_max(rows * sign[:, None, None], pool_size))
        features.append(pointwise(pooled, sign * scale, paths.pooled))
    joined = fusion_barrier(jnp.concatenate([fusion_barrier(jax.nn.relu(v)) for v in features]))
    return fusion_barrier(joined.swapaxes(0, 1))


def _running_max(x: jax.Array, size: int) -> jax.Array:
    margins = (0, 0), (0, 0), ((size - 1) // 2, size // 2)
    padded = fusion_barrier(jnp.pad(x, margins, constant_values=jnp.finfo(x.dtype).min))
    return reduce(jnp.maximum, (padded[..., i : i + x.shape[2]] for i in range(size)))


def correlations(a: jax.Array, b: jax.Array) -> jax.Array:
    """Pearson's correlation over time of each row of ``a`` with each row of ``b``.

    Args:
        a: Features with shape (batch, m, time).
        b: Features with shape (batch, n, time).

    Returns:
        The correlations in float32, with shape (batch, m, n).
    """
    a, b = (fusion_barrier(v - v.mean(2, keepdims=True, dtype=jnp.float32)) for v in (a, b))
    of_a, of_b = (jax.lax.rsqrt((v * v).mean(2) + EPSILON) for v in (a, b))
    return contract("bmt,bnt->bmn", a, b) * (of_a[:, :, None] * of_b[:, None] / a.shape[2])
