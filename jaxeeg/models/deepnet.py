"""Deep ConvNet (Schirrmeister et al., Human Brain Mapping, 2017), as braindecode builds it."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Kernel, Mode, Weights, batch_norm, dense, dropout
from jaxeeg.models.module import EEGModule, receptive_field
from jaxeeg.ops.temporal_spatial import temporal_then_spatial
from jaxeeg.ops.time_major import flatten, max_pool
from jaxeeg.ops.time_major_conv import UNPADDED, time_major_conv


class DeepNet(EEGModule, kw_only=True):
    """Convolutions and pools, from (batch, channels, times) to (batch, n_classes) logits.

    By default the kernels are 10 long and the pools 3. A window that is too short for those, which
    is one under 441 samples, gets 5 and 2 as in Zhang et al. (2021).

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The channels of each block.
        kernel_size: The length of every convolution, in frames.
        pool_size: The frames in every max pool.
        dropout_rate: The share of values that is dropped before each block but the first.

    Example:
        >>> DeepNet(n_classes=4, n_filters=(25, 50, 100), kernel_size=10, pool_size=3).min_times
        144
    """

    n_filters: tuple[int, ...] = (25, 50, 100, 200)
    kernel_size: int | None = None
    pool_size: int | None = None
    dropout_rate: float = 0.5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        (n_taps, pool), (first, *others) = self.sizes(x.shape[-1]), self.n_filters

        def norm_elu_pool(x: jax.Array, block: int) -> jax.Array:
            # ELU keeps order, so it may follow the maximum, where there is less to do.
            return nn.elu(max_pool(batch_norm(x, mode, f"norm{block}"), pool))

        temporal, bias = Weights((n_taps, 1, first), glorot=True, name="temporal")()
        spatial = Kernel((x.shape[1], first, first), name="spatial")()
        x = norm_elu_pool(temporal_then_spatial(x, temporal, bias, spatial, self.backend), 1)
        for block, width in enumerate(others, 2):
            kernel = Kernel((n_taps, 1, 1, x.shape[-1], width), name=f"conv{block}")()
            x = dropout(self, x, self.dropout_rate, mode)
            x = norm_elu_pool(time_major_conv(x, kernel, (1, 1, 1), UNPADDED, self.backend), block)
        return dense(flatten(x), self.n_classes, "classifier", glorot=True)

    def sizes(self, n_times: int) -> tuple[int, int]:
        """The kernels' and the pools' size for a window of ``n_times`` samples."""
        full = self.kernel_size or 10, self.pool_size or 3
        return (
            full if n_times >= self._span(*full) else (self.kernel_size or 5, self.pool_size or 2)
        )

    @property
    def min_times(self) -> int:
        return self._span(*self.sizes(0))

    def _span(self, n_taps: int, pool: int) -> int:
        return receptive_field(*[(n_taps, 1), (pool, pool)] * len(self.n_filters))
