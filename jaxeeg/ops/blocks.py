"""A correlation along time, in overlapping blocks in the Fourier domain.

A series is (time, batch, rows, in) and a kernel (taps, row taps, out, in). However many taps there
are, it takes about one and a half matrix products for each of the input's frames and rows.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp

from jaxeeg.ops.fourier import block_transforms
from jaxeeg.ops.matmul import mix_leading, spread_matmul

MOVE = 50
"""What it costs to write and read a number, in multiplications."""
PER_WEIGHT = 3 * MOVE / 32
"""What a weight costs each example. A fixed batch size keeps the choices apart from padding."""


@cache
def best_block(
    n_frames: int, n_rows: int, kernel: tuple[int, ...], row_padding: tuple[int, int]
) -> tuple[float, int]:
    """The least cost of an example, in multiplications, and the frames in a block that give it."""
    n_taps, row_taps, n_out, n_in = kernel
    n_rows_out = n_rows + sum(row_padding) - row_taps + 1

    def cost(block: int) -> float:
        n_blocks, length = math.ceil(n_frames / block), block + n_taps - 1
        transforms = n_in * (length * n_rows + 2 * MOVE) + n_out * (block * n_rows_out + 2 * MOVE)
        per_point = n_blocks * (transforms + n_in * n_out) + n_in * n_out * PER_WEIGHT
        return 1.5 * length * (n_rows + max(row_padding)) * per_point

    return min((cost(b), b) for b in {math.ceil(n_frames / n) for n in range(1, n_frames + 1)})


def correlate(
    series: jax.Array, kernel: jax.Array, row_padding: tuple[int, int], block: int
) -> jax.Array:
    """(frames, batch, rows, out), unpadded in time."""
    n_times, _, n_rows, n_in = series.shape
    n_taps, row_taps, n_out, _ = kernel.shape
    tile = block_transforms(block, n_taps, n_rows, row_taps, row_padding)
    blocks = overlapping_blocks(series, block, n_taps)
    signal = mix_leading(tile.signal, blocks.reshape(len(blocks) * n_rows, -1, n_in))
    products = spread_matmul(signal, mix_leading(tile.kernel, kernel.reshape(-1, n_out, n_in)))
    y = mix_leading(tile.output, products).reshape(block, -1, *blocks.shape[2:4], n_out)
    y = y.transpose(2, 0, 3, 1, 4)
    return y.reshape(-1, *y.shape[2:])[: n_times - n_taps + 1]


def overlapping_blocks(series: jax.Array, block: int, n_taps: int) -> jax.Array:
    """(block + taps - 1, rows, blocks, batch, in): what each ``block`` outputs read."""
    length, n_blocks = block + n_taps - 1, math.ceil((len(series) - n_taps + 1) / block)
    n_parts = math.ceil(length / block)
    n_zeros = (n_blocks + n_parts - 1) * block - len(series)
    padded = jnp.pad(series, ((0, n_zeros), (0, 0), (0, 0), (0, 0)))
    whole = padded.reshape(-1, block, *series.shape[1:]).transpose(1, 3, 0, 2, 4)
    parts = [whole[: length - i * block, :, i : i + n_blocks] for i in range(n_parts)]
    return jnp.concatenate(parts)
