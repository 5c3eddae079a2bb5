"""The one-layer CNN over the electrode grid that Xu et al. (ICASSP 2024) compare against."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Weights, dense
from jaxeeg.ops import conv_time_mean
from jaxeeg.ops.backend import Backend


class CNN3D(nn.Module):
    """(batch, time, rows, columns) to logits: convolution, ReLU, mean over time, two dense layers.

    Attributes:
        size: The filters' width on the grid: 3 in the authors' code, 5 in their text.
    """

    n_classes: int = 2
    size: int = 3
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        kernel, bias = Weights((1, self.size, self.size, 1, 20), name="conv")()
        features = conv_time_mean.over_grid(x, kernel, bias, self.backend).reshape(len(x), -1)
        return dense(nn.sigmoid(dense(features, 5, "hidden")), self.n_classes, "classifier")
