"""DeepCNN (Fahimi et al., Journal of Neural Engineering, 2019), across all electrodes."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Weights, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.time_major import as_frames, flatten, max_pool
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv

MIN_TIMES = 18
"""The shortest window that leaves one sample after the last convolution."""


class DeepCNN(nn.Module):
    """(batch, channels, time) to logits."""

    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        def conv(x: jax.Array, name: str, n_out: int, n_taps: int, stride: int = 1) -> jax.Array:
            kernel, bias = Weights((n_taps, 1, 1, x.shape[-1], n_out), glorot=True, name=name)()
            y = time_major_conv(x, kernel, (stride, 1, 1), UNPADDED, self.backend)
            return nn.relu(y + bias.astype(y.dtype))

        x = max_pool(conv(as_frames(x), "conv1", 60, 4, stride=2), 2)
        x = conv(conv(x, "conv2", 40, 3), "conv3", 20, 2)
        x = nn.relu(dense(dropout(self, flatten(x), 0.2, row), 100, "hidden", glorot=True))
        return dense(dropout(self, x, 0.3, row), self.n_classes, "classifier", glorot=True)
