"""The kernels of DenseNet's dense layer and transition, which ``dense_layer.h`` implements.

Their weights are a scale and a shift of shape (in,), a kernel of shape (side, side, in, out), and a
bias of shape (out,). Their data is a feature map in one or more arrays, joined along channels.
Their outputs are a feature map and its `masked_sums`.
"""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.conv import conv_2d
from jaxeeg.ops.kernels.call import Arrays, Kernel, Shape
from jaxeeg.ops.norm import Affine, masked_sums

MAX_SIDE = 6
"""The most rows and columns that `DenseLayer` takes. A larger Toom-Cook tile rounds too much."""


def _relu_conv(weights: Arrays, data: Arrays) -> jax.Array:
    scale, shift, kernel, _ = weights
    return conv_2d(data, kernel, Affine(scale, shift)).reshape(*data[0].shape[:-1], -1)


@dataclass(frozen=True)
class DenseLayer(Kernel):
    """Scale, shift, ReLU, and a 3x3 convolution with "SAME" padding."""

    NAME = "dense_layer"

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        y = _relu_conv(weights, data) + weights[3]
        return y, masked_sums(y, mask, batch_axis=2)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        return (*data[0].shape[:-1], weights[3].size), (2, weights[3].size)

    def sizes(self, data: Arrays) -> tuple[int, ...]:
        return (len(data),)

    def flops(self, weights: Arrays, data: Arrays) -> int:
        n_rows, n_columns, *frames, _ = data[0].shape
        return 2 * (n_rows + 2) * (n_columns + 2) * prod(frames) * prod(weights[2].shape[2:])


@dataclass(frozen=True)
class Transition(Kernel):
    """Scale, shift, ReLU, a 1x1 convolution, and a sum over a sliding window.

    Attributes:
        window: The window's size in time, rows and columns. The default leaves the convolution.
        time_stride: Its stride in time. In space its stride is 1.
    """

    NAME = "transition"
    window: tuple[int, int, int] = (1, 1, 1)
    time_stride: int = 1

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        sizes, strides = (*self.window[1:], 1, self.window[0], 1), (1, 1, 1, self.time_stride, 1)
        y = _relu_conv(weights, data)
        y = jax.lax.reduce_window(y, np.float32(0), jax.lax.add, sizes, strides, "VALID")
        y = jnp.add(y, weights[3])
        return y, masked_sums(y, mask, batch_axis=2)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        n_rows, n_columns, n_examples, n_times, _ = data[0].shape
        grid = n_rows - self.window[1] + 1, n_columns - self.window[2] + 1
        n_times, n_out = (n_times - self.window[0]) // self.time_stride + 1, weights[3].size
        return (*grid, n_examples, n_times, n_out), (2, n_out)

    def sizes(self, data: Arrays) -> tuple[int, ...]:
        return len(data), *self.window, self.time_stride

    def flops(self, weights: Arrays, data: Arrays) -> int:
        return 2 * prod(self.shapes(weights, data)[0]) * weights[0].size
