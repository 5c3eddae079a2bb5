"""Convolution of time-major arrays, with any stride and padding.

On a CPU or a TPU, the spatial part is one dense matrix from a frame's cells and channels to the
next layer's: on grids this small, a wide product with zeros in it beats many narrow ones. A TPU is
left with a convolution along time. A CPU multiplies stacked frames, or works on transformed blocks,
where the rows may join in, and takes the cheapest of the three. A GPU gets XLA's 3D convolution.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.ops.backend import Backend, is_native
from jaxeeg.ops.cpu import overlap_save
from jaxeeg.ops.cpu.matmul import exact_einsum, matmul
from jaxeeg.ops.cpu.xla import fusion_barrier, static_gather

Triple = tuple[int, int, int]
Padding = tuple[tuple[int, int], ...]
"""Zeros before and after, in time, rows and columns."""
UNPADDED: Padding = ((0, 0),) * 3
_MOST_DENSE = 2**23
"""The most entries in the dense kernel on a TPU. A larger one is nearly all zeros."""


def time_major_conv(
    x: jax.Array,
    kernel: jax.Array,
    stride: Triple,
    padding: Padding,
    backend: Backend,
    cells: Sequence[Sequence[int]] | None = None,
) -> jax.Array:
    """Cross-correlates ``x`` with ``kernel``, in the precision of ``x``.

    Args:
        x: A time-major array with shape (time, batch, rows, columns, in).
        kernel: The weights, with shape (time, rows, columns, in, out).
        stride: The steps in time, rows and columns.
        padding: The zeros before and after, in time, rows and columns.
        cells: If given, ``x`` has shape (time, batch, 1, 1, electrodes), and stands for the grid of
            one channel that has electrode ``cells[row][column]`` in each cell, or zero for -1. The
            dense matrix then does no work for the empty cells.

    Returns:
        A time-major array of ``out`` channels.

    Raises:
        InputError: If the kernel is longer in time than the padded ``x``.
    """
    check_length(x, kernel, padding)
    layout = None if cells is None else np.equal.outer(cells, np.arange(x.shape[-1]))
    as_matrix = partial(_as_matrix, stride=stride, padding=padding, layout=layout, backend=backend)
    if not is_native(backend):
        return as_matrix(x, kernel)
    in_3d = partial(_in_three_dimensions, stride=stride, padding=padding, layout=layout)
    n_entries = len(kernel) * prod(x.shape[2:]) * prod(jax.eval_shape(in_3d, x, kernel).shape[2:])
    if n_entries > _MOST_DENSE:
        return in_3d(x, kernel)
    return jax.lax.platform_dependent(x, kernel, tpu=as_matrix, default=in_3d)


def check_length(x: jax.Array, kernel: jax.Array, padding: Padding) -> None:
    """Raise an `InputError` if the kernel is longer in time than the padded ``x``."""
    if len(kernel) > (n_times := len(x) + sum(padding[0])):
        raise InputError(
            f"A kernel of {len(kernel)} taps is longer than the {n_times} samples that reach it. "
            "Use a longer window or a shorter kernel."
        )


def _as_matrix(
    x: jax.Array,
    kernel: jax.Array,
    stride: Triple,
    padding: Padding,
    layout: np.ndarray | None,
    backend: Backend,
) -> jax.Array:
    """`time_major_conv` with its spatial part as one dense matrix."""
    n_taps, *size, _, n_out = kernel.shape
    sides = x.shape[2:4] if layout is None else layout.shape[:2]
    rows, columns = map(_reads, sides, size, stride[1:], padding[1:])
    n_frames = (len(x) + sum(padding[0]) - n_taps) // stride[0] + 1
    shape = n_frames, x.shape[1], rows.shape[1], columns.shape[1], n_out

    if layout is None and np.array_equal(
        rows.swapaxes(0, 1).reshape(-1, sides[0]), np.eye(sides[0])
    ):
        # No two output rows share an input row, so each is an example of its own.
        x, rows = x.reshape(len(x), -1, size[0], *x.shape[3:]), rows[:, :1, : size[0]]
    reads = np.kron(rows, columns)
    if layout is not None:
        reads = reads @ layout.reshape(-1, x.shape[-1])
    whole = _dense(reads, kernel.reshape(n_taps, 1, len(reads), -1, n_out))
    series = x.reshape(*x.shape[:2], 1, -1)

    if is_native(backend):
        numbers, weights = ("TNC", "TOI", "TNC"), whole[:, 0].astype(x.dtype)
        return jax.lax.conv_general_dilated(
            series[:, :, 0], weights, stride[:1], padding[:1], dimension_numbers=numbers
        ).reshape(shape)

    _, _, n_wide, n_deep = whole.shape
    least = (
        n_taps
        * n_deep
        * (n_frames * (n_wide + 3 * overlap_save.MOVE) + n_wide * overlap_save.PER_WEIGHT)
    )
    best = None
    if stride[0] == 1 and x.dtype == jnp.float32:
        options = [(series, whole, (0, 0))]
        if layout is None and stride[1] == 1 and rows.shape[1] > 1:
            options.append((x.reshape(*x.shape[:3], -1), _dense(columns, kernel), padding[1]))
        for values, weights, row_padding in options:
            plan = overlap_save.best_plan(n_frames, values.shape[2], weights.shape, row_padding)
            if plan.cost < least:
                least, best = plan.cost, (values, weights, (padding[0], row_padding), plan)
    if best:
        return overlap_save.correlate(*best).reshape(shape)
    starts = np.arange(n_frames) * stride[0] - padding[0][0]
    return _stacked(series[:, :, 0], whole[:, 0], starts).reshape(shape)


def _in_three_dimensions(
    x: jax.Array, kernel: jax.Array, stride: Triple, padding: Padding, layout: np.ndarray | None
) -> jax.Array:
    if layout is not None:
        x = exact_einsum("tne,rce->tnrc", x[:, :, 0, 0], layout.astype(x.dtype))[..., None]
    numbers = ("TNHWC", "THWIO", "TNHWC")
    return jax.lax.conv_general_dilated(
        x, kernel.astype(x.dtype), stride, padding, dimension_numbers=numbers
    )


def _reads(n_in: int, size: int, stride: int, padding: tuple[int, int]) -> np.ndarray:
    """Whether each tap of each output reads each input, with shape (taps, outputs, inputs)."""
    starts = np.arange(-padding[0], n_in + padding[1] - size + 1, stride)
    return (np.add.outer(np.arange(size), starts)[..., None] == np.arange(n_in)).astype(np.float32)


def _dense(reads: np.ndarray, kernel: jax.Array) -> jax.Array:
    """Spreads the third axis of ``kernel`` over the cells that `_reads` says its taps read.

    The result has shape (time taps, row taps, cells x out, cells x in).
    """
    dense = exact_einsum("sqp,trsio->trqopi", reads, kernel)
    return dense.reshape(*kernel.shape[:2], reads.shape[1] * kernel.shape[-1], -1)


def _stacked(series: jax.Array, dense: jax.Array, starts: np.ndarray) -> jax.Array:
    """Correlates along time as one product, of the stacked steps that follow each of ``starts``.

    ``series`` has shape (time, batch, in), ``dense`` (taps, out, in), and the result (starts,
    batch, out).
    """
    times = np.add.outer(starts, np.arange(len(dense)))
    taps = static_gather(fusion_barrier(series), np.where(times < len(series), times, -1).ravel())
    stacked = fusion_barrier(taps.reshape(*times.shape, *series.shape[1:]).swapaxes(1, 2))
    weights = dense.swapaxes(1, 2).reshape(-1, dense.shape[1]).astype(series.dtype)
    return matmul(stacked.reshape(*stacked.shape[:2], -1), weights)
