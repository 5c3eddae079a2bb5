"""Shallow ConvNet (Schirrmeister et al., Human Brain Mapping, 2017), as braindecode builds it."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import Kernel, Weights, batch_norm, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.temporal_spatial import temporal_then_spatial
from jaxeeg.ops.time_major import average_pool, flatten

MIN_TIMES = 99
"""The shortest window that fills one pool."""


class ShallowNet(nn.Module):
    """(batch, channels, time) to logits, through the log power of 40 learned filters."""

    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        temporal, bias = Weights((25, 1, 40), glorot=True, name="temporal")()
        spatial = Kernel((x.shape[1], 40, 40), name="spatial")()
        x = batch_norm(
            temporal_then_spatial(x, temporal, bias, spatial, self.backend), mask, "norm"
        )
        log_power = jnp.log(jnp.maximum(average_pool(x * x, 75, stride=15), 1e-6))
        features = flatten(dropout(self, log_power, 0.5, row))
        return dense(features, self.n_classes, "classifier", glorot=True)
