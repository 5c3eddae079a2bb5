"""ASAD-DenseNet (Xu et al., ICASSP 2024, arXiv:2309.07690), as in the authors' code."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import BatchNorm, Weights, dense
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.dense_block import relu_conv, relu_conv_pool, relu_global_mean
from jaxeeg.ops.dense_stem import conv_norm_relu_pool
from jaxeeg.ops.norm import ConcatFeatures

N_BLOCKS = 4
N_LAYERS = 4
STEM_CHANNELS = 64
GROWTH = 32
MIN_TIMES = 81
"""The shortest window that leaves one sample after the stem and three transitions."""
MIN_SIDE = 7
TPU_PART_SAMPLES = 1024
"""The activations of this many time samples stay in the 128 MiB on a v5e or v6e chip."""


class Stem(nn.Module):
    """Convolution, batch norm, ReLU, 3x3 max pool."""

    n_taps: int
    backend: Backend

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> ConcatFeatures:
        kernel, bias = Weights((self.n_taps, 3, 3, 1, STEM_CHANNELS), name="conv")()
        return conv_norm_relu_pool(x, kernel, bias, BatchNorm(name="norm"), mask, self.backend)


class Layer(nn.Module):
    """Batch norm, ReLU, spatial convolution. It hands on its input, then its output."""

    n_out: int
    size: int
    backend: Backend

    @nn.compact
    def __call__(self, x: ConcatFeatures, mask: jax.Array) -> tuple[ConcatFeatures, ConcatFeatures]:
        norm = BatchNorm(name="norm")(x.moments)
        kernel, bias = Weights((1, self.size, self.size, x.n_channels, self.n_out), name="conv")()
        return relu_conv(x, norm, kernel, bias, mask, self.backend)


class DenseBlock(nn.Module):
    """Layers that each see every earlier layer's output."""

    bottleneck: bool
    backend: Backend

    @nn.compact
    def __call__(self, x: ConcatFeatures, mask: jax.Array) -> ConcatFeatures:
        for i in range(N_LAYERS):
            layer = Layer(GROWTH, 3, self.backend, name=f"layer{i}")
            if self.bottleneck:
                x, y = Layer(4 * GROWTH, 1, self.backend, name=f"bottleneck{i}")(x, mask)
                _, y = layer(y, mask)
            else:
                x, y = layer(x, mask)
            x = x.concatenate(y)
        return x


class Transition(nn.Module):
    """Batch norm, ReLU, 1x1 convolution to half the channels, average pool."""

    temporal: bool
    backend: Backend

    @nn.compact
    def __call__(self, x: ConcatFeatures, mask: jax.Array) -> ConcatFeatures:
        norm = BatchNorm(name="norm")(x.moments)
        kernel, bias = Weights((1, 1, 1, x.n_channels, x.n_channels // 2), name="conv")()
        window, time_stride = ((7, 2, 2), 3) if self.temporal else ((1, 2, 2), 1)
        return relu_conv_pool(x, norm, kernel, bias, window, time_stride, mask, self.backend)


class DenseNet(nn.Module):
    """(batch, time, rows, columns) to logits.

    Attributes:
        temporal: DenseNet-3D. Without it this is the 2D twin, for windows of one sample.
        bottleneck: Put the paper's 1x1 convolution ahead of each 3x3. The authors' code has none.
    """

    n_classes: int = 2
    temporal: bool = True
    bottleneck: bool = False
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        y = Stem(3 if self.temporal else 1, self.backend, name="stem")(x, mask)
        for i in range(N_BLOCKS):
            y = DenseBlock(self.bottleneck, self.backend, name=f"block{i}")(y, mask)
            if i < N_BLOCKS - 1:
                y = Transition(self.temporal, self.backend, name=f"transition{i}")(y, mask)
        pooled = relu_global_mean(y, BatchNorm(name="norm")(y.moments), self.backend)
        return dense(pooled, self.n_classes, "classifier")


def inflate(twin: dict[str, Any]) -> dict[str, Any]:
    """DenseNet-3D's variables from its trained 2D twin's.

    Each kernel is repeated along time and divided by the repeats. Only the stem's has more than one
    time tap, so the rest is copied, running statistics too.
    """
    variables = jax.tree.map(lambda leaf: leaf, twin)
    stem = variables["params"]["stem"]["conv"]
    stem["kernel"] = jnp.repeat(stem["kernel"], 3, axis=0) / 3
    return variables
