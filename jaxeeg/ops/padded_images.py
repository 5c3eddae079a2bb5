"""Convolution and pooling of square images of unequal size, padded into one feature map.

Every op leaves zeros beyond each image's own side. Those are the zeros that the next convolution
would have padded it with, so an image comes out as it would alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.conv import conv
from jaxeeg.ops.cpu.max_pool import argmax, maximum
from jaxeeg.ops.cpu.winograd_tiles import conv_tiles, fits_tile, untile
from jaxeeg.ops.cpu.xla import fusion_barrier
from jaxeeg.ops.gadf_conv import GADFFactors, conv_fields


class Images(NamedTuple):
    """A batch of square images, padded with zeros to one side.

    Attributes:
        values: The images, with shape (side, side, batch, depth, channels).
        sides: The side of each image without its padding, with shape (batch,).
    """

    values: jax.Array
    sides: jax.Array

    @classmethod
    def cropped(cls, values: jax.Array, sides: jax.Array) -> "Images":
        """The images in ``values``, with everything beyond each one's side set to zero."""
        is_inside = jnp.arange(len(values))[:, None] < sides
        return cls(jnp.where((is_inside[:, None] & is_inside)[..., None, None], values, 0), sides)

    def relu(self) -> "Images":
        return self._replace(values=jax.nn.relu(self.values))


class Places(NamedTuple):
    """Where a pool found its maxima, which is what it takes to undo the pool.

    Attributes:
        winners: The index of each maximum: in its pool for `conv_pool`, and in its plane for
            `adaptive_pool`.
        side: The padded side of the pool's input.
        sides: The side of each input image without its padding, with shape (batch,).
    """

    winners: jax.Array
    side: int
    sides: jax.Array


def conv_pool(
    x: Images | GADFFactors, kernel: jax.Array, bias: jax.Array, pool: int, backend: Backend
) -> tuple[Images, Places]:
    """Convolves with "SAME" padding, then takes the maximum of each ``pool`` x ``pool`` cells.

    The CPU forms need a square kernel of odd size and odd depth, and for `Images` a size of at most
    5 and a pool of at most 4. Anything else takes the native form.

    Args:
        kernel: The weights, with shape (depth, rows, columns, in, out).
        bias: The bias, with shape (out,).

    Returns:
        Images with values of shape (side // pool, side // pool, batch, depth, out), and the places
        of their maxima for `unpool`.
    """
    n_deep, size, n_columns = kernel.shape[:3]
    is_centred = size == n_columns and size % 2 == n_deep % 2 == 1
    has_cpu_form = is_centred and (isinstance(x, GADFFactors) or fits_tile(size, pool))
    native = is_native(backend) or not has_cpu_form
    values = x.feature_map() if isinstance(x, GADFFactors) else x.values
    n, rest = len(values) // pool, (*values.shape[2:4], len(bias))
    if not native and isinstance(x, GADFFactors):
        pools = conv_fields(x, kernel, pool)

        def arrange(v: jax.Array) -> jax.Array:
            return fusion_barrier(fusion_barrier(v).reshape(-1, n * n, len(bias)).swapaxes(0, 1))
    elif not native and values.dtype == jnp.float32:
        pools = conv_tiles(values, kernel, pool)

        def arrange(v: jax.Array) -> jax.Array:
            return untile(v, n, pool)
    else:
        y = conv(values, kernel, "native" if native else "cpu")[: n * pool, : n * pool]
        pools = y.reshape(n, pool, n, pool, -1).swapaxes(1, 2).reshape(n * n, pool**2, -1)

        def arrange(v: jax.Array) -> jax.Array:
            return v

    if native and pool > 1:  # On a TPU, `maximum` would take longer than the convolution.
        sizes, lowest = (pool, pool, 1, 1, 1), np.array(-np.inf, y.dtype)
        largest = jax.lax.reduce_window(y, lowest, jax.lax.max, sizes, sizes, "VALID")
    else:
        largest = pools[:, 0] if pool == 1 else maximum(pools)
    pooled, places = (arrange(v).reshape(n, n, *rest) for v in (largest, argmax(pools)))
    images = Images.cropped(pooled + bias.astype(pooled.dtype), x.sides // pool)
    return images, Places(places, len(values), x.sides)


def unpool(x: Images, places: Places, pool: int) -> Images:
    """Puts each value of ``x`` back where `conv_pool` found its maximum, with zeros between."""
    n, _, *rest = x.values.shape
    values, winner = (v.reshape(n, n, -1) for v in (x.values, places.winners))
    cells = [jnp.where(winner == place, values, 0) for place in range(pool**2)]
    spread = fusion_barrier(jnp.stack(cells)).reshape(pool, pool, n, n, -1).transpose(2, 0, 3, 1, 4)
    margin = (0, places.side - n * pool)
    padded = jnp.pad(
        fusion_barrier(spread).reshape(n * pool, n * pool, -1), (margin, margin, (0, 0))
    )
    return Images(padded.reshape(places.side, places.side, *rest), places.sides)


def mean_distance(x: Images, fields: GADFFactors) -> jax.Array:
    """Each image's mean absolute difference from its field, with shape (batch,), in float32."""
    distances = jnp.abs(x.values - fields.feature_map()).astype(jnp.float32)
    n_values = jnp.maximum(x.sides, 1).astype(jnp.float32) ** 2 * distances[0, 0, 0].size
    return distances.sum(0).sum((0, 2, 3)) / n_values
