"""The kernels of a direct convolution for few channels, and of the norm that follows it.

``convolution.h`` implements the convolution, and ``endings.h`` what each kernel fuses with it. The
data is one array of shape (time, batch, cells, in). The first of the weights is the kernel, which
`by_place` arranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.kernels.call import MAX_SIDE, Arrays, Kernel, Shape
from jaxeeg.ops.norm import masked_sums

_TILE_GAIN = 1.5
"""A Toom-Cook tile repays its transforms where the direct sum has this many times its products."""


def _n_points(grid: tuple[int, int]) -> int:
    return (grid[0] + 2) * (grid[1] + 2)


def as_cells(grids: jax.Array) -> jax.Array:
    """Rearranges ``grids`` from (batch, time, rows, columns) to (time, batch, cells, 1)."""
    return jax.lax.collapse(grids.swapaxes(0, 1), 2, 4)[..., None]


def filled(shape: Sequence[int], cells: Sequence[Sequence[int]] | None = None) -> np.ndarray:
    """Numbers the cells of a grid of this ``shape`` in order, but for any -1 in ``cells``."""
    numbers = np.arange(prod(shape)).reshape(shape)
    return numbers if cells is None else np.where(np.array(cells) < 0, -1, numbers)


def by_place(kernel: jax.Array) -> jax.Array:
    """Rearranges a (taps, rows, columns, in, out) kernel to (rows x columns, taps, in, out)."""
    return jax.lax.collapse(kernel, 1, 3).swapaxes(0, 1)


@dataclass(frozen=True)
class _Direct(Kernel):
    """A convolution along time and over any cells.

    Attributes:
        reads: For each product, the output's cell, the input's cell and the kernel's place.
        grid: The output's rows and columns.
        time_stride: The frames between two outputs.
        time_padding: The zeros before and after the frames.
        n_times: The output's frames.
        is_tile: The reads are those of a size-keeping 3x3 kernel, and the grid is taken as one
            Toom-Cook tile, which needs fewer products.
    """

    CAN_SKIP_DATA_GRADIENT = True
    reads: tuple[tuple[int, int, int], ...]
    grid: tuple[int, int]
    time_stride: int
    time_padding: tuple[int, int]
    n_times: int
    is_tile: bool = False

    @classmethod
    def on_grid(
        cls,
        cells: Sequence[Sequence[int]] | np.ndarray,
        n_times: int,
        size: Sequence[int],
        stride: Sequence[int] = (1, 1, 1),
        padding: Sequence[tuple[int, int]] = ((0, 0),) * 3,
    ) -> Self:
        """The kernel for ``n_times`` frames of a grid.

        Args:
            cells: The input's cell at each row and column, or -1 where the grid has only zeros.
            size: The kernel's size in time, rows and columns. ``stride`` and ``padding``, which has
                the zeros before and after, are in that order too.
        """
        padded = np.pad(cells, padding[1:], constant_values=-1)
        patches = np.lib.stride_tricks.sliding_window_view(padded, tuple(size[1:]))
        patches = patches[:: stride[1], :: stride[2]]
        by_output = patches.reshape(-1, prod(size[1:])).tolist()
        pairs = product(range(len(by_output)), range(prod(size[1:])))
        reads = tuple((i, by_output[i][j], j) for i, j in pairs if by_output[i][j] >= 0)
        n_frames = (n_times + sum(padding[0]) - size[0]) // stride[0] + 1
        grid = patches.shape[:2]
        is_tile = (
            (*size[1:], *stride[1:], *padding[1], *padding[2]) == (3, 3, 1, 1, 1, 1, 1, 1)
            and np.array_equal(cells, filled(grid))
            and max(grid) <= MAX_SIDE
            and _TILE_GAIN * _n_points(grid) <= len(reads)
        )
        return cls(reads, grid, stride[0], padding[0], n_frames, is_tile)

    def convolved(self, kernel: jax.Array, x: jax.Array) -> jax.Array:
        """The plain convolution, with shape (time, batch, cells, out)."""
        reads = np.zeros((prod(self.grid), x.shape[2], len(kernel)), np.float32)
        reads[tuple(np.array(self.reads, int).reshape(-1, 3).T)] = 1
        patches = jnp.einsum("qcp,tnci->tnqpi", reads, x, precision="highest")
        return jax.lax.conv_general_dilated(
            jax.lax.collapse(patches, 3, 5),
            jax.lax.collapse(kernel.swapaxes(0, 1), 1, 3)[:, None],
            (self.time_stride, 1),
            (self.time_padding, (0, 0)),
            dimension_numbers=("HNWC", "HWIO", "HNWC"),
        )

    def own_sizes(self) -> tuple[int, ...]:
        """The static sizes of what the kernel fuses with the convolution."""
        return ()

    def sizes(self) -> tuple[int, ...]:
        geometry = self.time_stride, self.time_padding[0], self.n_times, prod(self.grid)
        spatial = self.grid if self.is_tile else (0, 0, *(n for read in self.reads for n in read))
        return *geometry, *self.own_sizes(), *spatial

    def flops(self, weights: Arrays, data: Arrays) -> int:
        n_products = _n_points(self.grid) if self.is_tile else len(self.reads)
        return 2 * n_products * self.n_times * data[0].shape[1] * prod(weights[0].shape[1:])


@dataclass(frozen=True)
class Conv(_Direct):
    """The convolution, with shape (time, batch, cells, out), and its `masked_sums`."""

    NAME = "conv"

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        y = self.convolved(*weights, *data)
        return y, masked_sums(y, mask, batch_axis=1)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        n_out = weights[0].shape[-1]
        return (self.n_times, data[0].shape[1], prod(self.grid), n_out), (2, n_out)


@dataclass(frozen=True)
class ConvReluMean(_Direct):
    """The convolution, a bias, ReLU and the mean over time, with shape (batch, cells, out)."""

    NAME = "conv_relu_mean"

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        return (jax.nn.relu(self.convolved(weights[0], *data) + weights[1]).mean(0),)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        return ((data[0].shape[1], prod(self.grid), weights[1].size),)


@dataclass(frozen=True)
class Stem(_Direct):
    """The convolution, 3x3 maxima with stride 2 and a padding of 1, a bias and ReLU.

    The outputs are a feature map, of shape (rows, columns, batch, time, out), and its
    `masked_sums`.
    """

    NAME = "stem"

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        y = self.convolved(weights[0], *data).transpose(2, 1, 0, 3)
        y, pads = y.reshape(*self.grid, *y.shape[1:]), [(1, 1)] * 2 + [(0, 0)] * 3
        sizes, strides = (3, 3, 1, 1, 1), (2, 2, 1, 1, 1)
        y = jax.lax.reduce_window(y, np.float32(-np.inf), jax.lax.max, sizes, strides, pads)
        y = jax.nn.relu(y + weights[1])
        return y, masked_sums(y, mask, batch_axis=2)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        pooled, n_out = ((side + 1) // 2 for side in self.grid), weights[1].size
        return (*pooled, data[0].shape[1], self.n_times, n_out), (2, n_out)

    def own_sizes(self) -> tuple[int, ...]:
        return self.grid[1:]


@dataclass(frozen=True)
class NormRelu(Kernel):
    """A scale and a shift, each of shape (channels,), and ReLU, on (rows, channels)."""

    NAME = "norm_relu"

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        return (jax.nn.relu(data[0] * weights[0] + weights[1]),)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        return (data[0].shape,)
