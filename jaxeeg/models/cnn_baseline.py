"""The baseline CNN of Xu et al. (ICASSP 2024): five filters across all electrodes."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Weights, dense
from jaxeeg.ops import conv_time_mean
from jaxeeg.ops.backend import Backend


class CNNBaseline(nn.Module):
    """(batch, channels, time) to logits: convolution, ReLU, mean over time, two dense layers."""

    n_classes: int = 2
    backend: Backend = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        kernel, bias = Weights((17, 1, 1, x.shape[1], 5), name="conv")()
        features = conv_time_mean.over_electrodes(x, kernel, bias, self.backend)
        return dense(nn.sigmoid(dense(features, 5, "hidden")), self.n_classes, "classifier")
