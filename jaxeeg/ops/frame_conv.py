"""Convolution of frames. Kernels are (time, rows, columns, in, out).

On a CPU, the spatial part is one dense matrix from a frame's cells and channels to the next
layer's: on grids this small, a wide matmul with zeros in it beats many narrow ones. Along time,
a short kernel multiplies stacked frames. A long one works on overlapping blocks of frames in the
Fourier domain, with one and a half products per frame however many taps it has.
"""

import math
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.form import Form, is_native
from jaxeeg.ops.fourier import block_transforms
from jaxeeg.ops.matmul import exact_einsum, matmul, mix_leading, pointwise_matmul

Triple = tuple[int, int, int]
Padding = tuple[tuple[int, int], ...]
"""Zeros before and after, in time, rows and columns."""
UNPADDED: Padding = ((0, 0),) * 3

_MOVE = 50
"""What it costs to write and read a number, in multiplications."""
_TYPICAL_BATCH = 32
"""The choice of blocks assumes this, so that it doesn't depend on how a batch is padded."""


def frame_conv(
    x: jax.Array,
    kernel: jax.Array,
    stride: Triple,
    padding: Padding,
    form: Form,
    cells: Sequence[Sequence[int]] | None = None,
) -> jax.Array:
    """Cross-correlation in the precision of ``x``.

    With ``cells``, ``x`` has one cell with a channel for each electrode, and stands for the grid of
    one channel that has electrode ``cells[row][column]`` in each cell, or zero for -1. The CPU form
    then does no work for the empty cells.
    """
    layout = None if cells is None else np.equal.outer(cells, np.arange(x.shape[-1]))
    if is_native(form):
        if layout is not None:
            x = exact_einsum("tne,rce->tnrc", x[:, :, 0, 0], layout.astype(x.dtype))[..., None]
        numbers = ("TNHWC", "THWIO", "TNHWC")
        return jax.lax.conv_general_dilated(
            x, kernel.astype(x.dtype), stride, padding, dimension_numbers=numbers
        )

    n_taps, *size, _, n_out = kernel.shape
    sides = x.shape[2:4] if layout is None else layout.shape[:2]
    rows, columns = map(_reads, sides, size, stride[1:], padding[1:])
    reads = np.kron(rows, columns)
    if layout is not None:
        reads = reads @ layout.reshape(-1, x.shape[-1])
    dense = exact_einsum("sqp,ksio->kqopi", reads, kernel.reshape(n_taps, len(reads), -1, n_out))
    dense = dense.reshape(n_taps, reads.shape[1] * n_out, -1)

    series = jnp.pad(x.reshape(*x.shape[:2], -1), (padding[0], (0, 0), (0, 0)))
    n_frames = (len(series) - n_taps) // stride[0] + 1
    can_transform = stride[0] == 1 and x.dtype == jnp.float32
    block = _best_block(n_frames, *dense.shape) if can_transform else None
    y = _in_blocks(series, dense, block) if block else _stacked(series, dense, stride[0])
    return y.reshape(n_frames, x.shape[1], rows.shape[1], columns.shape[1], n_out)


def _reads(n_in: int, size: int, stride: int, padding: tuple[int, int]) -> np.ndarray:
    """(taps, outputs, inputs) along one axis: 1 where that output's tap reads that input."""
    starts = np.arange(-padding[0], n_in + padding[1] - size + 1, stride)
    return (np.add.outer(np.arange(size), starts)[..., None] == np.arange(n_in)).astype(np.float32)


@cache
def _best_block(n_frames: int, n_taps: int, n_out: int, n_in: int) -> int | None:
    """The cheapest number of output frames in a block. None if stacking frames is cheaper."""
    per_weight = 3 * _MOVE / _TYPICAL_BATCH

    def cost(block: int) -> float:
        n_blocks, length = math.ceil(n_frames / block), block + n_taps - 1
        per_product = n_in * (length + 2 * _MOVE) + n_in * n_out + n_out * (block + 2 * _MOVE)
        return 1.5 * length * (n_blocks * per_product + n_in * n_out * per_weight)

    best = min((math.ceil(n_frames / n) for n in range(1, n_frames + 1)), key=cost)
    stacked = n_taps * n_in * (n_frames * (n_out + 3 * _MOVE) + n_out * per_weight)
    return best if cost(best) < stacked else None


def _stacked(series: jax.Array, dense: jax.Array, stride: int) -> jax.Array:
    """(time, batch, in) and (taps, out, in) to (frames, batch, out)."""
    span = (len(series) - len(dense)) // stride * stride + 1
    taps = [jax.lax.slice_in_dim(series, t, t + span, stride) for t in range(len(dense))]
    weights = dense.swapaxes(1, 2).reshape(-1, dense.shape[1]).astype(series.dtype)
    return matmul(jnp.concatenate(taps, -1), weights)


def _in_blocks(series: jax.Array, dense: jax.Array, block: int) -> jax.Array:
    """The same as `_stacked`, with a stride of 1."""
    n_taps, n_out, n_in = dense.shape
    n_frames, transforms = len(series) - n_taps + 1, block_transforms(block, n_taps)
    blocks = overlapping_blocks(series.reshape(len(series), -1), block, n_taps)
    signal = mix_leading(transforms.signal, blocks.reshape(len(blocks), -1, n_in))
    products = pointwise_matmul(signal, mix_leading(transforms.kernel, dense))
    y = mix_leading(transforms.output, products).reshape(block, blocks.shape[1], -1)
    return y.swapaxes(0, 1).reshape(-1, series.shape[1], n_out)[:n_frames]


def overlapping_blocks(series: jax.Array, block: int, n_taps: int) -> jax.Array:
    """(block + taps - 1, blocks, n) from (time, n): what each ``block`` outputs read."""
    length, n_blocks = block + n_taps - 1, math.ceil((len(series) - n_taps + 1) / block)
    n_parts = math.ceil(length / block)
    padded = jnp.pad(series, ((0, (n_blocks + n_parts - 1) * block - len(series)), (0, 0)))
    whole = padded.reshape(-1, block, series.shape[1]).swapaxes(0, 1)
    return jnp.concatenate([whole[: length - i * block, i : i + n_blocks] for i in range(n_parts)])
