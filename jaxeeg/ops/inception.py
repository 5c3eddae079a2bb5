"""An Inception block along time, and the correlations between two blocks' features."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.ops.backend import Backend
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
    """Batch norm, parallel paths that keep the length, and ReLU."""
    scale, shift = norm(row_moments(x, mask))
    x = (x * scale[:, None] + shift[:, None]).astype(x.dtype)
    features = [conv_rows(x, paths.pointwise)]
    features += [conv_rows(conv_rows(x, first), second) for first, second in paths.temporal]
    if paths.pooled:
        padded = jnp.pad(x, ((0, 0), (0, 0), ((pool_size - 1) // 2, pool_size // 2)), "edge")
        pooled = jnp.stack([padded[..., i : i + x.shape[2]] for i in range(pool_size)]).max(0)
        features.append(conv_rows(pooled, paths.pooled))
    return jax.nn.relu(jnp.concatenate(features, 1))


def correlations(a: jax.Array, b: jax.Array, backend: Backend) -> jax.Array:
    """Pearson's correlation over time of each row of ``a`` with each row of ``b``."""
    a, b = (v - v.mean(-1, keepdims=True, dtype=jnp.float32) for v in (a, b))
    a, b = (v * jax.lax.rsqrt((v * v).mean(-1, keepdims=True) + EPSILON) for v in (a, b))
    return jnp.einsum("bit,bjt->bij", a, b) / a.shape[-1]
