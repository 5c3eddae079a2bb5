"""DenseNet's layers after the stem, collected first and then run as one C++ kernel.

`Deferred` stands in for the `ConcatFeatures` of `jaxeeg.ops.dense_block`, so the same modules
describe the network for both.
"""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.ops.backend import Backend, uses_kernels
from jaxeeg.ops.kernels.call import MAX_SIDE
from jaxeeg.ops.kernels.trunk import Layer, Trunk
from jaxeeg.ops.norm import ConcatFeatures, Moments, NormVariables, track


def fits_trunk(x: ConcatFeatures, side: int, weights: list[jax.Array], backend: Backend) -> bool:
    """Whether the kernel takes the stem's output ``x``, with dense layers of this ``side``."""
    fits = side == 1 or (side == 3 and max(x.parts[0].shape[:2]) <= MAX_SIDE)
    return fits and uses_kernels(backend, *x.parts, *x.moments[:2], *weights)


@dataclass
class _Collected:
    """The layers so far, and the shapes of the input and of each layer's output."""

    x: ConcatFeatures
    shapes: list[tuple[int, ...]]
    layers: list[Layer] = field(default_factory=list)
    norms: list[NormVariables] = field(default_factory=list)
    weights: list[jax.Array] = field(default_factory=list)


@dataclass(frozen=True)
class Deferred:
    """Feature maps that are joined along channels, and have not been computed yet."""

    _collected: _Collected = field(repr=False)
    _maps: tuple[int, ...] = (0,)

    @classmethod
    def after(cls, x: ConcatFeatures) -> Self:
        """Begin with the stem's output."""
        return cls(_Collected(x, [x.parts[0].shape]))

    @property
    def n_channels(self) -> int:
        return sum(self._collected.shapes[i][-1] for i in self._maps)

    def concatenate(self, other: Self) -> Self:
        return replace(self, _maps=self._maps + other._maps)

    def then(
        self,
        norm: NormVariables,
        kernel: jax.Array,
        bias: jax.Array,
        window: tuple[int, int, int] = (1, 1, 1),
        time_stride: int = 1,
    ) -> Self:
        """The output of a `Layer` on these maps, with a kernel of shape (..., side, in, out)."""
        collected = self._collected
        layer = Layer(self._maps, kernel.shape[-3], len(bias), window, time_stride)
        collected.layers.append(layer)
        collected.norms.append(norm)
        collected.shapes.append(layer.output_shape(collected.shapes[self._maps[0]]))
        # In Flax's order, XLA finds a layer's weights as one slice of the optimiser's vector.
        collected.weights += [bias, kernel.ravel(), norm.offset, norm.gain]
        return replace(self, _maps=(len(collected.layers),))

    def relu_global_mean(
        self, norm: NormVariables, momentum: float | None, mask: jax.Array, n_real: jax.Array | None
    ) -> jax.Array:
        """Run all layers, and then ``norm``, ReLU and the mean over cells and time.

        Args:
            momentum: The rate at which every norm tracks the batch's moments, which it then
                normalises by. With None, the norms use their running statistics.
            mask: 1 for each example that counts towards the moments, with shape (batch,).
            n_real: If given, the examples from this one on only pad the batch, and are skipped.

        Returns:
            The means, with shape (batch, channels).
        """
        collected, n = self._collected, self.n_channels
        n_rows, n_columns, _, n_times, _ = collected.shapes[self._maps[0]]
        # That is a transition whose kernel changes nothing, and whose window holds everything.
        whole = n_times, n_rows, n_columns
        self.then(norm, jnp.eye(n, dtype="f")[None], jnp.zeros(n, "f"), whole)

        # The statistics are joined in Flax's order too, and then sorted into means and variances.
        statistics = [row for norm in collected.norms for row in (norm.mean, norm.var)]
        sizes = [len(row.value) for row in statistics]
        order = np.argsort(np.repeat(np.arange(len(sizes)) % 2, sizes), kind="stable")
        running = jnp.concatenate([row.value for row in statistics])[order].reshape(2, -1)

        trunk = Trunk(tuple(collected.layers), use_running_average=momentum is None)
        data = *collected.x.parts, jnp.stack(collected.x.moments[:2])
        means, moments = trunk((jnp.concatenate(collected.weights), running), data, mask, n_real)
        if momentum is not None:
            inputs = (collected.shapes[layer.reads[0]] for layer in trunk.layers)
            per_example = np.repeat([prod(shape[:-1]) // len(mask) for shape in inputs], sizes[::2])
            batch = Moments(moments[0], moments[1], jnp.maximum(mask.sum(), 1) * per_example)
            _, tracked = track(running[0], running[1], batch, momentum)
            rows = jnp.split(jnp.concatenate(tracked)[np.argsort(order)], np.cumsum(sizes)[:-1])
            for variable, row in zip(statistics, rows, strict=True):
                variable.value = row
        return means.reshape(len(mask), n)
