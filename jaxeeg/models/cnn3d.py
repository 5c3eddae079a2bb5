"""The one-layer CNN over the electrode grid that Xu et al. (ICASSP 2024) compare against."""

import flax.linen as nn
import jax

from jaxeeg.models.layers import Mode, Weights, dense
from jaxeeg.models.module import GridModule
from jaxeeg.ops import conv_time_mean
from jaxeeg.signal.grid import ASAD_GRID, to_grid


class CNN3D(GridModule, kw_only=True):
    """Convolution, ReLU, the mean over time and two dense layers, on the electrode grid.

    It maps (batch, channels, times) to (batch, n_classes) logits.

    Attributes:
        n_classes: The number of logits, or 1 for a score.
        ch_names: The input's electrodes, which are laid out on Xu et al.'s 10x11 grid.
        n_filters: The channels of the convolution.
        kernel_size: The side of its kernel in cells: 3 in the authors' code, and 5 in their text.
        n_hidden: The units of the hidden layer.

    Example:
        >>> CNN3D(ch_names=["C3", "Cz", "C4"], kernel_size=5).n_filters
        20
    """

    LAYOUT = ASAD_GRID
    n_filters: int = 20
    kernel_size: int = 3
    n_hidden: int = 5

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        cells, side = self.cells_for(x), self.kernel_size
        kernel, bias = Weights((1, side, side, 1, self.n_filters), name="conv")()
        means = conv_time_mean.over_grid(to_grid(x, cells), kernel, bias, self.backend, cells)
        hidden = nn.sigmoid(dense(means.reshape(len(x), -1), self.n_hidden, "hidden"))
        return dense(hidden, self.n_classes, "classifier")

    @property
    def min_side(self) -> int:
        return self.kernel_size
