"""The single- and multi-task ERP networks (Liu et al., IEEE SMC 2019, arXiv:1905.01378)."""

import logging
import re
from dataclasses import replace
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError
from jaxeeg.models.base import Network
from jaxeeg.models.heads import Head, Sigmoids
from jaxeeg.models.layers import BatchNorm, Mode, Weights, dense, dropout
from jaxeeg.models.module import EEGModule, receptive_field
from jaxeeg.models.registry import Context
from jaxeeg.ops.norm import Affine
from jaxeeg.ops.temporal_spatial import spatial_filters
from jaxeeg.ops.time_major import flatten, frame_moments, max_pool, scale_and_shift
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv

log = logging.getLogger(__name__)

_CONVOLUTION = re.compile(r"spatial|conv\d")


def _penalty(strength: float, params: Any) -> jax.Array:
    """The L1 and the squared L2 norm of the convolutions' kernels, times ``strength``."""
    kernels = [layer["kernel"] for name, layer in params.items() if _CONVOLUTION.match(name)]
    return strength * jnp.stack([(jnp.abs(k) + k * k).sum() for k in kernels]).sum()


class ERPModule(EEGModule, kw_only=True):
    """The spatial filters and the blocks that all three networks start with."""

    n_spatial_filters: int = 10
    n_filters: tuple[int, ...] = (25, 50, 100)
    kernel_sizes: tuple[int, ...] = (10, 10, 10)
    pool_size: int = 3
    dropout_rate: float = 0.5
    filter_norm: bool = False
    penalty: float = 0.001

    def blocks(self, x: jax.Array, mode: Mode) -> jax.Array:
        """The shared layers, from (batch, channels, times) to (batch, features)."""
        shape = x.shape[1], self.n_spatial_filters
        x = spatial_filters(x, *Weights(shape, glorot=True, name="spatial")())
        for block, (n_taps, width) in enumerate(
            zip(self.kernel_sizes, self.n_filters, strict=True), 1
        ):
            kernel, bias = Weights((n_taps, 1, 1, x.shape[-1], width), True, name=f"conv{block}")()
            x = time_major_conv(x, kernel, (1, 1, 1), UNPADDED, self.backend)
            moments = frame_moments(x, mode.mask)
            moments = moments._replace(mean=moments.mean + bias)
            norm = BatchNorm(mode.use_running_average, epsilon=1e-3, name=f"norm{block}")
            scale, shift = norm(moments if self.filter_norm else moments.over_channels())
            x = scale_and_shift(x, Affine(jnp.broadcast_to(scale, width), shift + bias * scale))
            # ELU keeps order, so it may follow the maximum, where there is less to do.
            x = dropout(self, nn.elu(max_pool(x, self.pool_size)), self.dropout_rate, mode)
        return flatten(x)

    @property
    def min_times(self) -> int:
        if len(self.kernel_sizes) != len(self.n_filters):
            raise InputError(
                f"{type(self).__name__} needs as many kernel_sizes as n_filters; got "
                f"{self.kernel_sizes} and {self.n_filters}."
            )
        pool = self.pool_size, self.pool_size
        return receptive_field(*(step for size in self.kernel_sizes for step in ((size, 1), pool)))

    def as_network(self, context: Context) -> Network:
        return replace(super().as_network(context), penalty=partial(_penalty, self.penalty))


class ERPRelative(ERPModule, kw_only=True):
    """Table 1: from (batch, channels, times) epochs to (batch, n_classes) logits.

    The classes are the stimulus's locations relative to the attended one. Where the data has none,
    they are its labels.

    Attributes:
        n_classes: The number of logits.
        n_spatial_filters: The filters across all electrodes.
        n_filters: The channels of each block's convolution.
        kernel_sizes: The length of each, in frames.
        pool_size: The frames in each block's max pool.
        dropout_rate: The share of values that is dropped after each pool.
        filter_norm: Give each filter a batch norm of its own. The tables have one for all.
        penalty: The factor of the L1 and L2 penalty that training puts on the convolutions.

    Example:
        >>> ERPRelative(n_classes=5, filter_norm=True).min_times
        333
    """

    n_classes: int = 5
    n_filters: tuple[int, ...] = (25, 50, 100, 200)
    kernel_sizes: tuple[int, ...] = (10, 10, 10, 6)
    dropout_rate: float = 0.6

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        return dense(self.blocks(x, mode), self.n_classes, "classifier", glorot=True)

    def data_fields(self, context: Context) -> dict[str, Any]:
        return {"n_classes": context.n_relative or context.n_classes}

    def as_network(self, context: Context) -> Network:
        if context.n_relative:
            return replace(super().as_network(context), heads=(Head("relative"),))
        log.info("The data gives no relative locations, so erp_relative predicts its labels.")
        return super().as_network(context)


class ERPAttended(ERPModule, kw_only=True):
    """Table 2: from (batch, channels, times) epochs to (batch, n_classes) logits of the side.

    Call it with ``condition``, each stimulus's location from 0. Without that, it takes the mean of
    the locations' embeddings. Its other fields are those of `ERPRelative`.

    Attributes:
        n_classes: The number of sides that can be attended.
        n_locations: The number of the stimulus's locations.

    Example:
        >>> ERPAttended(n_classes=2, n_locations=3).min_times
        144
    """

    n_locations: int = 5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        return self.attended(self.blocks(x, mode), mode.condition)

    def attended(self, features: jax.Array, condition: jax.Array | None) -> jax.Array:
        """The side's logits, from (batch, features) times an embedding of the location."""

        def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            return jax.random.uniform(key, shape, minval=-0.05, maxval=0.05)

        # The paper numbers its locations from 1, which leaves the embedding a spare row.
        table = self.param("embedding", uniform, (self.n_locations + 1, features.shape[1]))
        if condition is None:
            embedded = table[1:].mean(0)
        else:
            embedded = jax.nn.one_hot(condition + 1, len(table)) @ table
        return dense(features * embedded, self.n_classes, "classifier", glorot=True)

    def data_fields(self, context: Context) -> dict[str, Any]:
        return {"n_classes": context.n_classes, "n_locations": max(context.n_conditions, 1)}

    def as_network(self, context: Context) -> Network:
        network = super().as_network(context)
        return replace(network, heads=(Sigmoids(),), extra_inputs=("condition", "row"))


class ERPMultitask(ERPAttended, kw_only=True):
    """Table 3: from (batch, channels, times) epochs to (batch, n_classes + n_relative) logits.

    The attended side's logits come first, and then the relative location's. Its call and its other
    fields are those of `ERPAttended`.

    Attributes:
        n_relative: The number of relative locations.
        n_hidden: The units of the layer that the location's embedding multiplies.
        task_weights: The factors of the side's and the relative location's loss in training.

    Example:
        >>> ERPMultitask(n_classes=2, n_locations=3, n_relative=3).task_weights
        (0.6, 0.4)
    """

    n_spatial_filters: int = 15
    n_filters: tuple[int, ...] = (30, 60, 120)
    n_relative: int = 5
    n_hidden: int = 200
    task_weights: tuple[float, float] = (0.6, 0.4)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        features = self.blocks(x, mode)
        side = self.attended(dense(features, self.n_hidden, "hidden", glorot=True), mode.condition)
        return jnp.hstack([side, dense(features, self.n_relative, "relative", glorot=True)])

    def data_fields(self, context: Context) -> dict[str, Any]:
        return {**super().data_fields(context), "n_relative": max(context.n_relative, 1)}

    def as_network(self, context: Context) -> Network:
        side = Sigmoids("label", self.n_classes, self.task_weights[0])
        relative = Head("relative", weight=self.task_weights[1])
        return replace(super().as_network(context), heads=(side, relative))
