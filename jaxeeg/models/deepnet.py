"""Deep ConvNet (Schirrmeister et al., Human Brain Mapping, 2017), as braindecode builds it."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Kernel, Weights, batch_norm, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.temporal_spatial import temporal_then_spatial
from jaxeeg.ops.time_major import flatten, max_pool
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv

FULL_SIZE_TIMES = 441
"""The original kernels of 10 and pools of 3 need this many samples. Shorter windows get kernels of
5 and pools of 2, as in Zhang et al. (2021)."""
MIN_TIMES = 76


class DeepNet(nn.Module):
    """(batch, channels, time) to logits."""

    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        n_taps, pool = (10, 3) if x.shape[-1] >= FULL_SIZE_TIMES else (5, 2)

        def norm_elu_pool(x: jax.Array, block: int) -> jax.Array:
            # ELU keeps order, so it may follow the maximum, where there is less to do.
            return nn.elu(max_pool(batch_norm(x, mask, f"norm{block}"), pool))

        temporal, bias = Weights((n_taps, 1, 25), glorot=True, name="temporal")()
        spatial = Kernel((x.shape[1], 25, 25), name="spatial")()
        x = norm_elu_pool(temporal_then_spatial(x, temporal, bias, spatial, self.backend), 1)
        for block, width in ((2, 50), (3, 100), (4, 200)):
            kernel = Kernel((n_taps, 1, 1, x.shape[-1], width), name=f"conv{block}")()
            x = time_major_conv(
                dropout(self, x, 0.5, row), kernel, (1, 1, 1), UNPADDED, self.backend
            )
            x = norm_elu_pool(x, block)
        return dense(flatten(x), self.n_classes, "classifier", glorot=True)
