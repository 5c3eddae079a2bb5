"""Three networks on GADF images (Kothari et al., arXiv:2110.12503)."""

from dataclasses import replace
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxeeg.models.base import Network
from jaxeeg.models.heads import Head, Reconstruction, Score
from jaxeeg.models.layers import Mode, Weights, dense, dropout
from jaxeeg.models.module import EEGModule
from jaxeeg.models.registry import Context
from jaxeeg.ops.adaptive_pool import adaptive_pool, adaptive_unpool
from jaxeeg.ops.gadf_conv import GADFFactors
from jaxeeg.ops.padded_images import Images, Places, conv_pool, mean_distance, unpool
from jaxeeg.signal.gadf import angles, piecewise_mean
from jaxeeg.signal.scores import SCORE_RANGE


class GADFModule(EEGModule, kw_only=True):
    """The images and the layers that all three networks share.

    Attributes:
        FLOATS_PER_CELL: What training holds for each cell of an image at the default widths: a
            fixed number, and a number for each electrode.
    """

    FLOATS_PER_CELL: ClassVar[tuple[int, int]]
    n_classes: int = 1
    downsample: int = 1
    n_filters: tuple[int, ...]
    kernel_size: int = 3
    pool_size: int = 2
    n_bins: int = 4

    def factors(self, x: jax.Array, mode: Mode, as_depth: bool = False) -> GADFFactors:
        """One image for each electrode: as channels, or ``as_depth`` of a single channel."""
        length = jnp.full(len(x), x.shape[2]) if mode.length is None else mode.length
        x, sides = piecewise_mean(x, length, self.downsample)
        factors = angles(x, jnp.arange(x.shape[-1]) < sides[:, None, None])
        cos, sin = (jnp.expand_dims(v, 1 + as_depth).astype(self.dtype) for v in factors)
        return GADFFactors(cos, sin, sides)

    def conv(
        self, x: Images | GADFFactors, name: str, n_out: int, pool: int = 1, depth: int = 1
    ) -> tuple[Images, Places]:
        """Convolution and max pool. ReLU keeps order, so it may follow, where there is less."""
        n_in = x.cos.shape[2] if isinstance(x, GADFFactors) else x.values.shape[-1]
        shape = depth, self.kernel_size, self.kernel_size, n_in, n_out
        return conv_pool(x, *Weights(shape, name=name)(), pool, self.backend)

    def encode(self, x: Any, depth: int = 1, n_deep: int = 1) -> tuple[jax.Array, list[Places]]:
        """Every convolution and pool, to (batch, features) and the places of each pool's maxima."""
        places: list[Places] = []
        for i, width in enumerate(self.n_filters[:-1], 1):
            x, winners = self.conv(x, f"conv{i}", width, self.pool_size, depth)
            x, places = x.relu(), [*places, winners]
        x, _ = self.conv(x, f"conv{len(self.n_filters)}", self.n_filters[-1], depth=depth)
        features, winners = adaptive_pool(x, self.n_bins, n_deep)
        return nn.relu(features), [*places, winners]

    @property
    def input_dtype(self) -> str:
        """The series is scaled before its precision is lowered."""
        return "float32"

    @property
    def min_times(self) -> int:
        return (self.pool_size ** (len(self.n_filters) - 1) - 1) * self.downsample + 1

    def as_network(self, context: Context) -> Network:
        def example_bytes(n_channels: int, n_times: int) -> int:
            fixed, per_channel = self.FLOATS_PER_CELL
            widening = max(sum(self.n_filters) / sum(type(self).n_filters), 1)
            n_cells = (-(-n_times // self.downsample)) ** 2
            return round(4 * widening * (fixed + per_channel * n_channels) * n_cells)

        return replace(
            super().as_network(context),
            heads=(Score() if self.n_classes == 1 else Head(),),
            extra_inputs=("length", "row"),
            example_bytes=example_bytes,
        )


class GADFCNN2D(GADFModule, kw_only=True):
    """A CNN with each electrode's GADF image as a channel, from (batch, channels, times) to scores.

    The output has shape (batch, 1), on a scale from 0 to 100. To pad segments of unequal length
    into one batch, call it with each one's ``length``.

    Attributes:
        n_classes: With more than 1, the network gives that many logits in place of a score.
        downsample: The samples that are averaged into one before an image is made.
        n_filters: The channels of each convolution.
        kernel_size: The side of every kernel, in cells.
        pool_size: The side of the max pool after each convolution but the last.
        n_bins: The side of the grid that the last one is pooled to.
        n_hidden: The units of the two hidden layers.
        dropout_rate: The share of values that is dropped between them.

    Example:
        >>> GADFCNN2D(downsample=4).min_times
        29
    """

    FLOATS_PER_CELL = 130, 0
    n_filters: tuple[int, ...] = (32, 64, 128, 128)
    n_hidden: tuple[int, int] = (128, 16)
    dropout_rate: float = 0.5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        return self.predict(self.encode(self.factors(x, mode))[0], mode)

    def predict(self, features: jax.Array, mode: Mode) -> jax.Array:
        """The dense layers, from (batch, features) to scores or logits."""
        x = nn.relu(dense(features, self.n_hidden[0], "hidden1"))
        x = nn.relu(dense(dropout(self, x, self.dropout_rate, mode), self.n_hidden[1], "hidden2"))
        x = dense(x, self.n_classes, "classifier")
        return (1 + x) * SCORE_RANGE / 2 if self.n_classes == 1 else x


class GADFCNN3D(GADFCNN2D, kw_only=True):
    """A CNN with the electrodes' GADF images as depth, in the order of the input's channels.

    Its input, its output and its other fields are those of `GADFCNN2D`.

    Attributes:
        depth_kernel_size: The electrodes that every kernel spans.

    Example:
        >>> GADFCNN3D(n_filters=(16, 32, 32)).min_times
        9
    """

    FLOATS_PER_CELL = 0, 450
    n_filters: tuple[int, ...] = (64, 128, 128)
    kernel_size: int = 5
    depth_kernel_size: int = 3
    pool_size: int = 3
    n_hidden: tuple[int, int] = (512, 16)

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        factors = self.factors(x, mode, as_depth=True)
        return self.predict(self.encode(factors, self.depth_kernel_size, self.n_bins)[0], mode)


class GADFAutoencoder(GADFModule, kw_only=True):
    """A convolutional autoencoder of the GADF images of (batch, channels, times).

    The output has shape (batch, 1 + code_size): the reconstruction's mean absolute error, and then
    the code. In a run, a random forest predicts the score from the code. The fields that are not
    listed here are those of `GADFCNN2D`, without the hidden layers.

    Attributes:
        code_size: The numbers in each example's code.

    Example:
        >>> GADFAutoencoder(code_size=64, downsample=2).min_times
        7
    """

    FLOATS_PER_CELL = 750, 5
    n_filters: tuple[int, ...] = (64, 128, 128)
    code_size: int = 512

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        factors = self.factors(x, mode)
        features, places = self.encode(factors)
        code = dense(features, self.code_size, "encode")

        # At stride 1, a transposed convolution is a convolution with its kernel flipped.
        features = nn.relu(dense(code, features.shape[1], "decode")).astype(self.dtype)
        images = adaptive_unpool(features, places.pop())
        for i, width in enumerate((*self.n_filters[-2::-1], x.shape[1]), 1):
            images, _ = self.conv(images, f"deconv{i}", width)
            if places:
                images = unpool(images.relu(), places.pop(), self.pool_size)
        return jnp.column_stack([mean_distance(images, factors), code])

    def as_network(self, context: Context) -> Network:
        return replace(super().as_network(context), heads=(Reconstruction(),))
