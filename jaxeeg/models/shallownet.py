"""Shallow ConvNet (Schirrmeister et al., Human Brain Mapping, 2017), as braindecode builds it."""

import jax
import jax.numpy as jnp

from jaxeeg.models.layers import Kernel, Mode, Weights, batch_norm, dense, dropout
from jaxeeg.models.module import EEGModule, receptive_field
from jaxeeg.ops.temporal_spatial import temporal_then_spatial
from jaxeeg.ops.time_major import average_pool, flatten


class ShallowNet(EEGModule, kw_only=True):
    """The log power of learned filters, from (batch, channels, times) to (batch, n_classes) logits.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The temporal filters.
        kernel_size: Their length, in samples.
        n_spatial_filters: The filters across all electrodes and temporal filters.
        pool_size: The samples that power is averaged over.
        pool_stride: The samples between those averages.
        dropout_rate: The share of values that is dropped before the last layer.

    Example:
        >>> ShallowNet(n_classes=4, pool_size=35, pool_stride=7).min_times
        59
    """

    n_filters: int = 40
    kernel_size: int = 25
    n_spatial_filters: int = 40
    pool_size: int = 75
    pool_stride: int = 15
    dropout_rate: float = 0.5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        temporal = Weights((self.kernel_size, 1, self.n_filters), glorot=True, name="temporal")()
        spatial = Kernel((x.shape[1], self.n_filters, self.n_spatial_filters), name="spatial")()
        x = batch_norm(temporal_then_spatial(x, *temporal, spatial, self.backend), mode, "norm")
        power = average_pool(x * x, self.pool_size, stride=self.pool_stride)
        x = dropout(self, jnp.log(jnp.maximum(power, 1e-6)), self.dropout_rate, mode)
        return dense(flatten(x), self.n_classes, "classifier", glorot=True)

    @property
    def min_times(self) -> int:
        return receptive_field((self.kernel_size, 1), (self.pool_size, self.pool_stride))
