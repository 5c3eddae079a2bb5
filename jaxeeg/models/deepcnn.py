"""DeepCNN (Fahimi et al., Journal of Neural Engineering, 2019), across all electrodes."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Mode, Weights, dense, dropout
from jaxeeg.models.module import EEGModule, receptive_field
from jaxeeg.ops.time_major import as_frames, flatten, max_pool
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv


class DeepCNN(EEGModule, kw_only=True):
    """Three convolutions in time, from (batch, channels, times) to (batch, n_classes) logits.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The channels of each convolution.
        kernel_sizes: The length of each, in frames.
        stride: The samples between the first one's outputs.
        pool_size: The frames in the max pool that follows it.
        n_hidden: The units of the hidden layer.
        dropout_rates: The share of values that is dropped before and after that layer.

    Example:
        >>> DeepCNN(n_classes=2, n_hidden=50).min_times
        18
    """

    n_filters: tuple[int, int, int] = (60, 40, 20)
    kernel_sizes: tuple[int, int, int] = (4, 3, 2)
    stride: int = 2
    pool_size: int = 2
    n_hidden: int = 100
    dropout_rates: tuple[float, float] = (0.2, 0.3)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        def conv(x: jax.Array, i: int, stride: int = 1) -> jax.Array:
            shape = self.kernel_sizes[i], 1, 1, x.shape[-1], self.n_filters[i]
            kernel, bias = Weights(shape, glorot=True, name=f"conv{i + 1}")()
            y = time_major_conv(x, kernel, (stride, 1, 1), UNPADDED, self.backend)
            return nn.relu(y + bias.astype(y.dtype))

        x = conv(conv(max_pool(conv(as_frames(x), 0, self.stride), self.pool_size), 1), 2)
        x = dropout(self, flatten(x), self.dropout_rates[0], mode)
        x = nn.relu(dense(x, self.n_hidden, "hidden", glorot=True))
        x = dropout(self, x, self.dropout_rates[1], mode)
        return dense(x, self.n_classes, "classifier", glorot=True)

    @property
    def min_times(self) -> int:
        (first, second, third), pool = self.kernel_sizes, self.pool_size
        return receptive_field((first, self.stride), (pool, pool), (second, 1), (third, 1))
