"""EEGNet-8,2 (Lawhern et al., Journal of Neural Engineering, 2018), as braindecode builds it."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import BatchNorm, Kernel, batch_norm, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.temporal_spatial import depthwise_conv, temporal_norm_depthwise
from jaxeeg.ops.time_major import average_pool, flatten

MIN_TIMES = 27
"""The shortest window that leaves one sample after both pools."""
_EPSILON = 1e-3


class EEGNet(nn.Module):
    """(batch, channels, time) to logits."""

    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        temporal = Kernel((64, 1, 8), name="temporal")()
        norm = BatchNorm(epsilon=_EPSILON, name="temporal_norm")
        spatial = Kernel((x.shape[1], 1, 16), name="spatial")()
        within_unit_norm = spatial * jax.lax.rsqrt(jnp.maximum((spatial**2).sum(0), 1))
        x = temporal_norm_depthwise(x, temporal, norm, within_unit_norm, mask, self.backend)
        x = nn.elu(batch_norm(x, mask, "spatial_norm", _EPSILON))
        x = dropout(self, average_pool(x, 4), 0.25, row)

        x = depthwise_conv(x, Kernel((16, 1, 16), name="depthwise")(), self.backend)
        x = x @ Kernel((16, 16), name="pointwise")().astype(x.dtype)
        x = nn.elu(batch_norm(x, mask, "separable_norm", _EPSILON))
        x = dropout(self, average_pool(x, 8), 0.25, row)
        return dense(flatten(x), self.n_classes, "classifier", glorot=True)
