"""A correlation along time, in overlapping blocks that are transformed.

A series is (time, batch, rows, in) and a kernel (taps, row taps, out, in). However many taps there
are, each of a block's frames and rows takes one matrix product if the block is short (Toom-Cook),
and one and a half if it is long (Fourier).
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.cpu import fourier, toom_cook
from jaxeeg.ops.cpu.matmul import WORTH_SPLITTING, mix_leading, pointwise_matmul, spread_matmul
from jaxeeg.ops.cpu.xla import fusion_barrier, static_gather

Margins = tuple[int, int]
"""Zeros before and after."""

MOVE = 50
"""What it costs to write and read a number, in multiplications."""
PER_WEIGHT = 3 * MOVE / 32
"""What a weight costs each example. A fixed batch size keeps the choices apart from padding."""
_N_PARTS = 4


class Plan(NamedTuple):
    """How to cut a series into blocks, and what an example then costs in multiplications."""

    cost: float
    block: int
    is_fourier: bool


@cache
def best_plan(n_frames: int, n_rows: int, kernel: tuple[int, ...], row_padding: Margins) -> Plan:
    """The cheapest plan for ``n_frames`` outputs, given the shape of the ``kernel``."""
    n_taps, row_taps, n_out, n_in = kernel
    n_padded_rows = n_rows + sum(row_padding)
    n_rows_out = n_padded_rows - row_taps + 1

    def plan(block: int) -> Plan:
        n_blocks, length = math.ceil(n_frames / block), block + n_taps - 1
        is_fourier = length > toom_cook.MAX_TIMES or n_padded_rows > toom_cook.MAX_ROWS
        n_points = length * (1.5 * (n_rows + max(row_padding)) if is_fourier else n_padded_rows)
        transforms = n_in * (length * n_rows + 2 * MOVE) + n_out * (block * n_rows_out + 2 * MOVE)
        per_point = n_blocks * (transforms + n_in * n_out) + n_in * n_out * PER_WEIGHT
        return Plan(n_points * per_point, block, is_fourier)

    return min(map(plan, {math.ceil(n_frames / n) for n in range(1, n_frames + 1)}))


def correlate(
    series: jax.Array, kernel: jax.Array, padding: tuple[Margins, Margins], plan: Plan
) -> jax.Array:
    """Correlates ``series`` with ``kernel``, to an array with shape (frames, batch, rows, out).

    ``padding`` is the zeros before and after, in time and in rows.
    """
    n_times, n_examples, n_rows, n_in = series.shape
    n_taps, row_taps, n_out, _ = kernel.shape
    block, method = plan.block, fourier if plan.is_fourier else toom_cook
    tile = method.block_transforms(block, n_taps, n_rows, row_taps, padding[1])
    blocks = overlapping_blocks(series, block, n_taps, padding[0])
    signal = blocks.reshape(len(blocks) * n_rows, -1, n_in)
    y = _multiply(tile, signal, kernel.reshape(-1, n_out, n_in)).reshape(-1, n_examples, n_out)

    n_frames, n_blocks = n_times + sum(padding[0]) - n_taps + 1, blocks.shape[2]
    places = np.arange(len(y)).reshape(block, -1, n_blocks).transpose(2, 0, 1)
    y = static_gather(fusion_barrier(y), places.reshape(n_blocks * block, -1)[:n_frames].ravel())
    return fusion_barrier(y.reshape(n_frames, -1, n_examples, n_out).swapaxes(1, 2))


def _multiply(tile: fourier.Transforms, signal: jax.Array, kernel: jax.Array) -> jax.Array:
    """Transforms a block and a kernel by ``tile``, multiplies them, and transforms back.

    ``signal`` has shape (inputs, n, in), ``kernel`` (taps, out, in), and the result (outputs, n,
    out).

    Where the signal far outweighs the kernel, its parts each go all the way on their own. The cores
    then seldom wait for each other, and the transformed arrays are never cut or joined.
    """
    weights = mix_leading(tile.kernel, kernel)
    n_rows = signal.shape[1]
    if n_rows < 2 * _N_PARTS * max(kernel.shape[1:]) or n_rows * weights.size < WORTH_SPLITTING:
        return mix_leading(tile.output, spread_matmul(mix_leading(tile.signal, signal), weights))
    parts = (mix_leading(tile.signal, part) for part in jnp.array_split(signal, _N_PARTS, 1))
    return jnp.concatenate(
        [mix_leading(tile.output, pointwise_matmul(p, weights)) for p in parts], 1
    )


def overlapping_blocks(
    series: jax.Array, block: int, n_taps: int, padding: Margins = (0, 0)
) -> jax.Array:
    """Cuts ``series`` into the overlapping stretches that each ``block`` outputs read.

    The result has shape (block + taps - 1, rows, blocks, batch, in).
    """
    n_times, n_examples, n_rows, n_in = series.shape
    shape = block + n_taps - 1, n_rows, math.ceil((n_times + sum(padding) - n_taps + 1) / block)
    offsets, rows, blocks = np.indices(shape).reshape(3, -1)
    times = blocks * block + offsets - padding[0]
    index = np.where((times >= 0) & (times < n_times), times * n_rows + rows, -1)
    by_row = fusion_barrier(series).swapaxes(1, 2).reshape(-1, n_examples, n_in)
    return fusion_barrier(static_gather(by_row, index)).reshape(*shape, n_examples, n_in)
