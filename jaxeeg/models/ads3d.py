"""The attention-based dual-stream 3D CNN of Ahn and Lee (arXiv:2112.07148), Table I."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import ConvNorm, Mode, Weights, dense, dropout
from jaxeeg.models.module import GridModule, receptive_field
from jaxeeg.ops.time_major import as_frames, average_pool, flatten, max_pool
from jaxeeg.signal.grid import ADS_GRID

_LONG_SIDES, _SHORT_SIDES = (4, 3, 3), (3, 3, 2, 2, 2)
"""The kernels' sides in each stream. Both take the 8x8 grid down to one cell."""


class ChannelAttention(nn.Module):
    """Scaled dot-product attention between the electrodes of (batch, channels, time)."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        _, n_channels, n_times = x.shape

        def across_electrodes(name: str) -> jax.Array:
            kernel, bias = Weights((n_channels, n_channels), name=name)()
            return kernel.T.astype(x.dtype) @ x + bias[:, None].astype(x.dtype)

        queries, keys, values = map(across_electrodes, ("query", "key", "value"))
        scores = jnp.einsum("bqt,bkt->bqk", queries, keys, preferred_element_type=jnp.float32)
        return nn.softmax(scores / n_times**0.5).astype(x.dtype) @ values


class ADS3D(GridModule, kw_only=True):
    """Attention and two streams of 3D convolutions, from (batch, channels, times) to logits.

    One stream has long kernels and average pools, and the other short kernels and max pools. The
    output has shape (batch, n_classes).

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        ch_names: The input's electrodes, which are laid out on Ahn and Lee's 8x8 grid.
        long_filters: The channels of the first stream's first two convolutions.
        long_kernel_sizes: The length of each of its three, in frames.
        short_filters: The channels of the second stream's first four convolutions.
        short_kernel_sizes: The length of each of its five, in frames.
        n_stream_filters: The channels of both streams' last convolution.
        n_fusion_filters: The channels of the convolution that joins the streams.
        fusion_kernel_size: Its length, in frames.
        dropout_rates: The share of values that is dropped after each average and each max pool.

    Example:
        >>> ADS3D(n_classes=4, ch_names=["C3", "Cz", "C4"]).min_times
        375
    """

    LAYOUT = ADS_GRID
    n_classes: int = 4
    long_filters: tuple[int, int] = (10, 20)
    long_kernel_sizes: tuple[int, int, int] = (125, 16, 16)
    short_filters: tuple[int, int, int, int] = (6, 12, 18, 24)
    short_kernel_sizes: tuple[int, int, int, int, int] = (62, 10, 10, 10, 10)
    n_stream_filters: int = 30
    n_fusion_filters: int = 60
    fusion_kernel_size: int = 10
    dropout_rates: tuple[float, float] = (0.5, 0.25)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        def averaged(x: jax.Array, size: int = 4) -> jax.Array:
            return dropout(self, average_pool(nn.elu(x), size), self.dropout_rates[0], mode)

        def strongest(x: jax.Array) -> jax.Array:
            # ELU keeps order, so it may follow the maximum, where there is half as much to do.
            return dropout(self, nn.elu(max_pool(x, 2)), self.dropout_rates[1], mode)

        def stream(name: str, pool: Callable[..., jax.Array], *columns: Sequence[int]) -> jax.Array:
            y, (widths, *sizes) = attended, columns
            layers = zip((*widths, self.n_stream_filters), *sizes, strict=True)
            for i, (width, n_taps, side) in enumerate(layers, 1):
                grid, size = cells if i == 1 else None, (n_taps, side, side)
                y = ConvNorm(width, size, self.backend, cells=grid, name=f"{name}{i}")(y, mode)
                y = y if i == 1 else pool(y)
            return y

        cells, attended = self.cells_for(x), as_frames(ChannelAttention(name="attention")(x))
        a = stream("a", averaged, self.long_filters, self.long_kernel_sizes, _LONG_SIDES)
        b = stream("b", strongest, self.short_filters, self.short_kernel_sizes, _SHORT_SIDES)

        # At some window lengths one stream is longer than the other.
        n_frames, size = min(len(a), len(b)), (self.fusion_kernel_size, 1, 2)
        both = jnp.concatenate([a[:n_frames], b[:n_frames]], 3)
        fused = ConvNorm(self.n_fusion_filters, size, self.backend, name="c1")(both, mode)
        return dense(flatten(averaged(fused, 2)), self.n_classes, "classifier")

    @property
    def min_times(self) -> int:
        def span(sizes: Sequence[int], pool: int) -> int:
            pooled = (step for size in sizes[1:] for step in ((size, 1), (pool, pool)))
            return receptive_field((sizes[0], 1), *pooled, (self.fusion_kernel_size, 1), (2, 2))

        return max(span(self.long_kernel_sizes, 4), span(self.short_kernel_sizes, 2))

    @property
    def min_side(self) -> int:
        return 8
