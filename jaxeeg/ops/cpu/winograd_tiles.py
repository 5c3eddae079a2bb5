"""A size-keeping convolution of large feature maps on a CPU, in Toom-Cook tiles.

A 3x3 kernel then takes 2.25 products for each cell instead of 9, and a 5x5 one 5.4 instead of 25.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.cpu import toom_cook
from jaxeeg.ops.cpu.matmul import mix_leading, pointwise_matmul
from jaxeeg.ops.cpu.xla import fusion_barrier, static_gather

_MAX_SIDE = 4
"""The largest side of a tile's output. Larger tiles were no faster, and round more."""


def fits_tile(n_taps: int, pool: int) -> bool:
    """Whether a tile holds a whole pool, and Toom-Cook has enough points for the kernel's side."""
    return pool <= _MAX_SIDE and _MAX_SIDE + n_taps - 1 <= toom_cook.MAX_TIMES


def conv_tiles(x: jax.Array, kernel: jax.Array, pool: int) -> jax.Array:
    """Convolves ``x`` with "SAME" padding, and groups the result into ``pool`` x ``pool`` pools.

    ``x`` has shape (side, side, batch, depth, in). ``kernel`` has shape (depth, size, size, in,
    out), with an odd depth and an odd size that `fits_tile`. The result has shape (pools in a tile,
    cells in a pool, all else). Once the pools are reduced, `untile` makes it a feature map.
    """
    side, _, _, depth, n_in = x.shape
    n_deep, n_taps, *_, n_out = kernel.shape
    size, n_tiles = _tiling(side // pool, pool)
    length = size + n_taps - 1
    tile = toom_cook.block_transforms(size, n_taps, length, n_taps, (0, 0))

    reads = np.add.outer(np.arange(length), size * np.arange(n_tiles)) - n_taps // 2
    rows, columns = reads[:, None, :, None], reads[None, :, None, :]
    is_inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side)
    index = np.where(is_inside, rows * side + columns, -1).ravel()
    cells = fusion_barrier(static_gather(fusion_barrier(x.reshape(side * side, -1)), index))
    signal = mix_leading(tile.signal, cells.reshape(length**2, -1, depth, n_in))
    if n_deep > 1:
        signal = jnp.pad(signal, ((0, 0), (0, 0), (n_deep // 2,) * 2, (0, 0)))
        signal = fusion_barrier(
            jnp.concatenate([signal[:, :, i : i + depth] for i in range(n_deep)], -1)
        )

    weights = kernel.transpose(1, 2, 4, 0, 3).reshape(n_taps**2, n_out, -1)
    products = pointwise_matmul(
        signal.reshape(length**2, -1, n_deep * n_in),
        mix_leading(tile.kernel, fusion_barrier(weights)),
    )
    by_pool = tile.output.reshape(size // pool, pool, size // pool, pool, -1).swapaxes(1, 2)
    y = mix_leading(by_pool.reshape(size**2, -1), products)
    return y.reshape((size // pool) ** 2, pool**2, -1)


def untile(pooled: jax.Array, side: int, pool: int) -> jax.Array:
    """Rearranges ``pooled`` from (pools in a tile, all else) to (side, side, all else)."""
    size, n_tiles = _tiling(side, pool)
    n = size // pool
    tiles = fusion_barrier(pooled).reshape(n, n, n_tiles, n_tiles, -1)
    return fusion_barrier(tiles.transpose(2, 0, 3, 1, 4)).reshape(n * n_tiles, n * n_tiles, -1)[
        :side, :side
    ]


def _tiling(n_pools: int, pool: int) -> tuple[int, int]:
    """The cells along a tile's side, and the tiles along a side of ``n_pools`` pools."""
    n = _MAX_SIDE // pool
    return n * pool, -(-n_pools // n)
