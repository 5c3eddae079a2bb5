"""The attention-based dual-stream 3D CNN of Ahn and Lee (arXiv:2112.07148), Table I."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import ConvNorm, Weights, dense, dropout
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.time_major import as_frames, average_pool, flatten, max_pool
from jaxeeg.ops.time_major_conv import Triple
from jaxeeg.signal.grid import Cells

MIN_TIMES = 375
"""The shortest window that leaves one sample after the first stream and the fusion."""
MIN_SIDE = 8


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


class ADS3D(nn.Module):
    """(batch, channels, time) to logits. Kernels below are (time, rows, columns)."""

    cells: Cells
    n_classes: int = 4
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array, row: jax.Array | None = None) -> jax.Array:
        def conv(
            x: jax.Array, name: str, n_out: int, size: Triple, cells: Cells | None = None
        ) -> jax.Array:
            return ConvNorm(n_out, size, self.backend, cells=cells, name=name)(x, mask)

        def averaged(x: jax.Array, size: int) -> jax.Array:
            return dropout(self, average_pool(nn.elu(x), size), 0.5, row)

        def strongest(x: jax.Array) -> jax.Array:
            # ELU keeps order, so it may follow the maximum, where there is half as much to do.
            return dropout(self, nn.elu(max_pool(x, 2)), 0.25, row)

        x = as_frames(ChannelAttention(name="attention")(x))

        a = conv(x, "a1", 10, (125, 4, 4), self.cells)
        a = averaged(conv(a, "a2", 20, (16, 3, 3)), 4)
        a = averaged(conv(a, "a3", 30, (16, 3, 3)), 4)

        b = conv(x, "b1", 6, (62, 3, 3), self.cells)
        b = strongest(conv(b, "b2", 12, (10, 3, 3)))
        b = strongest(conv(b, "b3", 18, (10, 2, 2)))
        b = strongest(conv(b, "b4", 24, (10, 2, 2)))
        b = strongest(conv(b, "b5", 30, (10, 2, 2)))

        # At some window lengths the second stream is a frame longer.
        n_frames = min(len(a), len(b))
        both = jnp.concatenate([a[:n_frames], b[:n_frames]], 3)
        fused = averaged(conv(both, "c1", 60, (10, 1, 2)), 2)
        return dense(flatten(fused), self.n_classes, "classifier")
