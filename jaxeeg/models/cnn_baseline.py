"""The baseline CNN of Xu et al. (ICASSP 2024): five filters across all electrodes."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Mode, Weights, dense
from jaxeeg.models.module import EEGModule
from jaxeeg.ops import conv_time_mean


class CNNBaseline(EEGModule, kw_only=True):
    """Convolution across all electrodes, ReLU, the mean over time and two dense layers.

    It maps (batch, channels, times) to (batch, n_classes) logits.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        n_filters: The channels of the convolution.
        kernel_size: The length of its kernel, in samples.
        n_hidden: The units of the hidden layer.

    Example:
        >>> CNNBaseline(n_classes=2, n_filters=10).kernel_size
        17
    """

    n_filters: int = 5
    kernel_size: int = 17
    n_hidden: int = 5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        kernel, bias = Weights((self.kernel_size, 1, 1, x.shape[1], self.n_filters), name="conv")()
        features = conv_time_mean.over_electrodes(x, kernel, bias, self.backend)
        hidden = nn.sigmoid(dense(features, self.n_hidden, "hidden"))
        return dense(hidden, self.n_classes, "classifier")
