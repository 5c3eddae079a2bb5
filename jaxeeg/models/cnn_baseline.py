"""The baseline CNN of Xu et al. (ICASSP 2024): five filters across all electrodes."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Weights, dense
from jaxeeg.ops.conv import conv
from jaxeeg.ops.form import Form


class CNNBaseline(nn.Module):
    """(batch, channels, time) to logits."""

    n_classes: int = 2
    form: Form = "auto"

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        kernel, bias = Weights((17, 1, 1, x.shape[1], 5), name="conv")()
        one_cell = x.swapaxes(1, 2)[None, None]
        features = nn.relu(conv(one_cell, kernel, (8, 0, 0), self.form) + bias).mean((0, 1, 3))
        return dense(nn.sigmoid(dense(features, 5, "hidden")), self.n_classes, "classifier")
