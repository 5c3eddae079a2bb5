"""EEGNet-8,2 (Lawhern et al., Journal of Neural Engineering, 2018), as braindecode builds it."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import BatchNorm, Kernel, Mode, batch_norm, dense, dropout
from jaxeeg.models.module import EEGModule, receptive_field
from jaxeeg.ops.temporal_spatial import depthwise_conv, temporal_norm_depthwise
from jaxeeg.ops.time_major import average_pool, flatten

_EPSILON = 1e-3


class EEGNet(EEGModule, kw_only=True):
    """EEGNet, from (batch, channels, times) to (batch, n_classes) logits.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The temporal filters, which the paper calls F1.
        kernel_size: Their length, in samples.
        depth_multiplier: The spatial filters for each temporal one, which it calls D.
        n_separable_filters: The channels of the separable convolution, which it calls F2.
        separable_kernel_size: That convolution's length, in frames.
        pool_sizes: The frames that are averaged after each of the two blocks.
        dropout_rate: The share of values that is dropped after each pool.

    Example:
        >>> EEGNet(n_classes=2, n_filters=4, n_separable_filters=8).min_times
        27
    """

    n_filters: int = 8
    kernel_size: int = 64
    depth_multiplier: int = 2
    n_separable_filters: int = 16
    separable_kernel_size: int = 16
    pool_sizes: tuple[int, int] = (4, 8)
    dropout_rate: float = 0.25

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        width = self.n_filters * self.depth_multiplier
        temporal = Kernel((self.kernel_size, 1, self.n_filters), name="temporal")()
        norm = BatchNorm(mode.use_running_average, epsilon=_EPSILON, name="temporal_norm")
        spatial = Kernel((x.shape[1], 1, width), name="spatial")()
        within_unit_norm = spatial * jax.lax.rsqrt(jnp.maximum((spatial**2).sum(0), 1))
        x = temporal_norm_depthwise(x, temporal, norm, within_unit_norm, mode.mask, self.backend)
        x = nn.elu(batch_norm(x, mode, "spatial_norm", _EPSILON))
        x = dropout(self, average_pool(x, self.pool_sizes[0]), self.dropout_rate, mode)

        depthwise = Kernel((self.separable_kernel_size, 1, width), name="depthwise")()
        x = depthwise_conv(x, depthwise, self.backend)
        x = x @ Kernel((width, self.n_separable_filters), name="pointwise")().astype(x.dtype)
        x = nn.elu(batch_norm(x, mode, "separable_norm", _EPSILON))
        x = dropout(self, average_pool(x, self.pool_sizes[1]), self.dropout_rate, mode)
        return dense(flatten(x), self.n_classes, "classifier", glorot=True)

    @property
    def min_times(self) -> int:
        """The convolutions are padded by half, so one of an even length gains a sample."""
        first, second = ((size, size) for size in self.pool_sizes)
        sizes = self.kernel_size % 2, self.separable_kernel_size % 2
        return receptive_field((sizes[0], 1), first, (sizes[1], 1), second)
