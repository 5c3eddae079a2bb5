"""The single- and multi-task ERP networks (Liu et al., IEEE SMC 2019, arXiv:1905.01378).

Each takes (batch, channels, time) epochs. A ``condition`` is the stimulus's location, from 0.
"""

import re
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import BatchNorm, Weights, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.norm import Affine
from jaxeeg.ops.temporal_spatial import spatial_filters
from jaxeeg.ops.time_major import flatten, frame_moments, max_pool, scale_and_shift
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv

TASK_WEIGHTS = {"attended": 0.6, "relative": 0.4}
_REGULARISATION = 0.001
_CONVOLUTION = re.compile(r"spatial|conv\d")


def penalty(params: Any) -> jax.Array:
    """L1 and L2, on the convolutions' kernels."""
    kernels = [layer["kernel"] for name, layer in params.items() if _CONVOLUTION.match(name)]
    return _REGULARISATION * jnp.stack([(jnp.abs(k) + k * k).sum() for k in kernels]).sum()


class _Blocks(nn.Module):
    """``filter_norm`` gives each filter a batch norm of its own. The tables have one for all."""

    n_classes: int
    n_locations: int = 5
    filter_norm: bool = False
    backend: Backend = "auto"

    def blocks(
        self,
        x: jax.Array,
        mask: jax.Array,
        row: jax.Array | None,
        n_spatial: int,
        taps_and_widths: Sequence[tuple[int, int]],
        rate: float,
    ) -> jax.Array:
        x = spatial_filters(x, *Weights((x.shape[1], n_spatial), glorot=True, name="spatial")())
        for block, (n_taps, width) in enumerate(taps_and_widths, 1):
            kernel, bias = Weights((n_taps, 1, 1, x.shape[-1], width), True, name=f"conv{block}")()
            x = time_major_conv(x, kernel, (1, 1, 1), UNPADDED, self.backend)
            moments = frame_moments(x, mask)
            moments = moments._replace(mean=moments.mean + bias)
            norm = BatchNorm(epsilon=1e-3, name=f"norm{block}")
            scale, shift = norm(moments if self.filter_norm else moments.over_channels())
            x = scale_and_shift(x, Affine(jnp.broadcast_to(scale, width), shift + bias * scale))
            # ELU keeps order, so it may follow the maximum, where there is less to do.
            x = dropout(self, nn.elu(max_pool(x, 3)), rate, row)
        return flatten(x)

    def attended(self, features: jax.Array, condition: jax.Array) -> jax.Array:
        """The paper numbers its locations from 1, which leaves the embedding a spare row."""

        def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            return jax.random.uniform(key, shape, minval=-0.05, maxval=0.05)

        table = self.param("embedding", uniform, (self.n_locations + 1, features.shape[1]))
        embedded = jax.nn.one_hot(condition + 1, len(table)) @ table
        return dense(features * embedded, self.n_classes, "classifier", glorot=True)


class ERPRelative(_Blocks):
    """Table 1: to the logits of the location relative to the attended one."""

    MIN_TIMES = 333

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        features = self.blocks(x, mask, row, 10, [(10, 25), (10, 50), (10, 100), (6, 200)], 0.6)
        return dense(features, self.n_classes, "classifier", glorot=True)


class ERPAttended(_Blocks):
    """Table 2: to the logits of the attended side."""

    MIN_TIMES = 144

    @nn.compact
    def __call__(
        self, x: jax.Array, mask: jax.Array, condition: jax.Array, row: jax.Array | None = None
    ) -> jax.Array:
        features = self.blocks(x, mask, row, 10, [(10, 25), (10, 50), (10, 100)], 0.5)
        return self.attended(features, condition)


class ERPMultitask(_Blocks):
    """Table 3: to the logits of the attended side, and then of the relative location."""

    MIN_TIMES = 144
    n_relative: int = 5

    @nn.compact
    def __call__(
        self, x: jax.Array, mask: jax.Array, condition: jax.Array, row: jax.Array | None = None
    ) -> jax.Array:
        features = self.blocks(x, mask, row, 15, [(10, 30), (10, 60), (10, 120)], 0.5)
        attended = self.attended(dense(features, 200, "hidden", glorot=True), condition)
        return jnp.hstack([attended, dense(features, self.n_relative, "relative", glorot=True)])
