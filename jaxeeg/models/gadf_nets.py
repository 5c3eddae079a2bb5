"""Three networks on GADF images (Kothari et al., arXiv:2110.12503).

Each takes (batch, channels, time) segments, padded to one length, their own ``length`` and their
``row`` in the whole batch. ``floats_per_cell`` is what training holds for each cell of an image.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.layers import Weights, dense, dropout
from jaxeeg.ops.adaptive_pool import adaptive_pool, adaptive_unpool
from jaxeeg.ops.backend import Backend
from jaxeeg.ops.gadf_conv import GADFFactors
from jaxeeg.ops.padded_images import Images, Places, conv_pool, mean_distance, unpool
from jaxeeg.signal.gadf import angles, piecewise_mean
from jaxeeg.signal.scores import SCORE_RANGE

_N_BINS = 4


class _OnFields(nn.Module):
    """``downsample`` is the number of samples that are averaged into one."""

    downsample: int = 1
    backend: Backend = "auto"
    precision: str = "float32"

    def fields(self, x: jax.Array, length: jax.Array, as_depth: bool = False) -> GADFFactors:
        """One image for each electrode: as channels, or ``as_depth`` of a single channel."""
        x, sides = piecewise_mean(x, length, self.downsample)
        factors = angles(x, jnp.arange(x.shape[-1]) < sides[:, None, None])
        cos, sin = (jnp.expand_dims(v, 1 + as_depth).astype(self.precision) for v in factors)
        return GADFFactors(cos, sin, sides)

    def conv(
        self,
        x: Images | GADFFactors,
        name: str,
        size: tuple[int, int, int],
        n_out: int,
        pool: int = 1,
    ) -> tuple[Images, Places]:
        """Convolution and max pool. ReLU keeps order, so it may follow, where there is less."""
        n_in = x.cos.shape[2] if isinstance(x, GADFFactors) else x.values.shape[-1]
        return conv_pool(x, *Weights((*size, n_in, n_out), name=name)(), pool, self.backend)

    def score(self, features: jax.Array, n_hidden: int, row: jax.Array) -> jax.Array:
        x = dropout(self, nn.relu(dense(features, n_hidden, "hidden1")), 0.5, row)
        x = dense(nn.relu(dense(x, 16, "hidden2")), 1, "classifier")
        return (1 + x) * SCORE_RANGE / 2


class GADFCNN2D(_OnFields):
    """To (batch, 1) scores."""

    MIN_SIDE = 8

    @nn.compact
    def __call__(
        self, x: jax.Array, mask: jax.Array, length: jax.Array, row: jax.Array
    ) -> jax.Array:
        images = self.conv(self.fields(x, length), "conv1", (1, 3, 3), 32, pool=2)[0].relu()
        images = self.conv(images, "conv2", (1, 3, 3), 64, pool=2)[0].relu()
        images = self.conv(images, "conv3", (1, 3, 3), 128, pool=2)[0].relu()
        features, _ = adaptive_pool(self.conv(images, "conv4", (1, 3, 3), 128)[0], _N_BINS)
        return self.score(nn.relu(features), 128, row)

    @staticmethod
    def floats_per_cell(n_channels: int) -> int:
        return 130


class GADFCNN3D(_OnFields):
    """To (batch, 1) scores. The third axis is the electrodes, in the cap's order."""

    MIN_SIDE = 9

    @nn.compact
    def __call__(
        self, x: jax.Array, mask: jax.Array, length: jax.Array, row: jax.Array
    ) -> jax.Array:
        fields = self.fields(x, length, as_depth=True)
        images = self.conv(fields, "conv1", (3, 5, 5), 64, pool=3)[0].relu()
        images = self.conv(images, "conv2", (3, 5, 5), 128, pool=3)[0].relu()
        features, _ = adaptive_pool(self.conv(images, "conv3", (3, 5, 5), 128)[0], _N_BINS, _N_BINS)
        return self.score(nn.relu(features), 512, row)

    @staticmethod
    def floats_per_cell(n_channels: int) -> int:
        return 450 * n_channels


class GADFAutoencoder(_OnFields):
    """To (batch, 1 + 512): the reconstruction's mean absolute error, and then the code."""

    MIN_SIDE = 4

    @nn.compact
    def __call__(
        self, x: jax.Array, mask: jax.Array, length: jax.Array, row: jax.Array
    ) -> jax.Array:
        fields, size = self.fields(x, length), (1, 3, 3)
        images, first = self.conv(fields, "conv1", size, 64, pool=2)
        images, second = self.conv(images.relu(), "conv2", size, 128, pool=2)
        features, third = adaptive_pool(self.conv(images.relu(), "conv3", size, 128)[0], _N_BINS)
        code = dense(nn.relu(features), 512, "encode")

        # At stride 1, a transposed convolution is a convolution with its kernel flipped.
        features = nn.relu(dense(code, features.shape[1], "decode")).astype(self.precision)
        images = self.conv(adaptive_unpool(features, third), "deconv1", size, 128)[0].relu()
        images = self.conv(unpool(images, second, 2), "deconv2", size, 64)[0].relu()
        images, _ = self.conv(unpool(images, first, 2), "deconv3", size, x.shape[1])
        return jnp.column_stack([mean_distance(images, fields), code])

    @staticmethod
    def floats_per_cell(n_channels: int) -> int:
        return 750 + 5 * n_channels
