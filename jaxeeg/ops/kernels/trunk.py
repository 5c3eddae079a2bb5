"""The kernel for all of DenseNet after its stem, which ``trunk.h`` implements.

As one call it leaves XLA almost nothing to compile or to run between the layers.
"""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.conv import conv_2d
from jaxeeg.ops.kernels.call import Arrays, Kernel, Shape
from jaxeeg.ops.norm import Affine, moments

_EPSILON = 1e-5


class Layer(NamedTuple):
    """Batch norm, ReLU, a convolution with "SAME" padding, and an average pool.

    Attributes:
        reads: The feature maps that it takes, joined along channels. Map 0 is the trunk's input,
            and layer i writes map i + 1.
        side: The side of its kernel: 1, or 3 if there is no pool.
        n_out: The channels of its output.
        window: The pool's size in time, rows and columns.
        time_stride: The pool's stride in time. In space its stride is 1.
    """

    reads: tuple[int, ...]
    side: int
    n_out: int
    window: tuple[int, int, int] = (1, 1, 1)
    time_stride: int = 1

    def output_shape(self, shape: Shape) -> Shape:
        """The shape of the layer's output, from that of a feature map that it reads."""
        n_rows, n_columns, n_examples, n_times, _ = shape
        grid = n_rows - self.window[1] + 1, n_columns - self.window[2] + 1
        return *grid, n_examples, (n_times - self.window[0]) // self.time_stride + 1, self.n_out


@dataclass(frozen=True)
class Trunk(Kernel):
    """A list of layers.

    The weights are a vector and the running statistics. The vector has each layer's bias, its
    kernel of shape (side, side, in, out), and its norm's offset and gain. The statistics have shape
    (2, all norms' channels), with the means and then the variances. The data is a feature map and
    its moments, of shape (2, channels). The outputs are each layer's feature map, and then the
    batch's moments in the form of the statistics. Only the last two have gradients.
    """

    NAME = "trunk"
    layers: tuple[Layer, ...]
    use_running_average: bool

    @property
    def n_saved(self) -> int:
        return len(self.layers) - 1

    def plain(self, mask: jax.Array, weights: Arrays, data: Arrays) -> Arrays:
        (vector, running), maps, by_map, by_norm = weights, [data[0]], [data[1]], []
        for layer in self.layers:
            parts = tuple(maps[i] for i in layer.reads)
            by_norm.append(jnp.concatenate([by_map[i] for i in layer.reads], 1))
            n_in = by_norm[-1].shape[1]
            ends = np.cumsum([layer.n_out, layer.side**2 * n_in * layer.n_out, n_in, n_in])
            bias, kernel, offset, gain, vector = jnp.split(vector, ends)
            own, running = jnp.split(running, [n_in], 1)
            is_running = self.use_running_average | (moments(parts[0], mask).n_values <= 1)
            mean, var = jnp.where(is_running, own, by_norm[-1])
            scale = gain * jax.lax.rsqrt(var + _EPSILON)
            kernel = kernel.reshape(layer.side, layer.side, n_in, -1) / prod(layer.window)
            y = conv_2d(parts, kernel, Affine(scale, offset - mean * scale))
            y = y.reshape(*parts[0].shape[:-1], -1)
            sizes = *layer.window[1:], 1, layer.window[0], 1
            strides = 1, 1, 1, layer.time_stride, 1
            y = jax.lax.reduce_window(y, np.float32(0), jax.lax.add, sizes, strides, "VALID")
            maps.append(y + bias)
            by_map.append(jnp.stack(moments(maps[-1], mask)[:2]))
        return *maps[1:], jnp.concatenate(by_norm, 1)

    def shapes(self, weights: Arrays, data: Arrays) -> tuple[Shape, ...]:
        maps = [data[0].shape]
        for layer in self.layers:
            maps.append(layer.output_shape(maps[layer.reads[0]]))
        return *maps[1:], weights[1].shape

    def sizes(self) -> tuple[int, ...]:
        each = ((len(x.reads), *x.reads, *x[1:3], *x.window, x.time_stride) for x in self.layers)
        return self.use_running_average, *(size for sizes in each for size in sizes)

    def flops(self, weights: Arrays, data: Arrays) -> int:
        maps, total = [data[0].shape, *self.shapes(weights, data)], 0
        for layer, (n_rows, n_columns, *others) in zip(self.layers, maps[1:-1], strict=True):
            n_points = (n_rows + layer.side - 1) * (n_columns + layer.side - 1)
            total += 2 * n_points * prod(others) * sum(maps[i][-1] for i in layer.reads)
        return total
