"""MDFNet (github.com/xuxiran/MDFNet): a dense network on five frequency bands of the grid."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.models.layers import Mode, Weights, dense
from jaxeeg.models.module import GridModule
from jaxeeg.models.registry import Context
from jaxeeg.ops.filter_bank import filter_bank
from jaxeeg.ops.normed_dense import stage, standardise
from jaxeeg.signal.grid import ASAD_GRID
from jaxeeg.signal.preparation import Preparation


class MDFNet(GridModule, kw_only=True):
    """MDFNet, from (batch, channels, times) to (batch, n_classes) logits."""

    LAYOUT = ASAD_GRID
    PREPARATION = Preparation(128, band=(1, 50), order=4, average_reference=True, unit_uv=10)
    RECIPE = {  # noqa: RUF012
        "epochs": 50,
        "batch_size": 128,
        "learning_rate": 1e-3,
        "weight_decay": 0.01,
        "coupled_decay": True,
    }

    sfreq: float = 128.0
    bands: tuple[tuple[float, float], ...] = ((1.0, 4), (4, 7), (8, 13), (14, 29), (30, 47))
    filter_order: int = 5
    n_stages: int = 4
    n_layers: int = 4
    growth_rate: int = 5
    kernel_size: int = 3
    temporal_kernel_size: int = 3

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        cells, side = np.array(self.cells_for(x)), self.kernel_size
        bands = filter_bank(x, self.bands, self.sfreq, self.filter_order).transpose(2, 1, 0, 3)
        grid = jnp.pad(bands, ((0, 0), (0, 1), (0, 0), (0, 0)))[:, cells]
        x = normed = standardise(grid).astype(self.dtype)
        for i in range(self.n_stages):
            x = jnp.concatenate([x, normed])
            *widths, last = (len(x) + j * self.growth_rate for j in range(self.n_layers + 1))
            layers = [
                Weights((side, side, width, self.growth_rate), name=f"stage{i}_layer{j}")()
                for j, width in enumerate(widths)
            ]
            shape = self.temporal_kernel_size, last, last // 2
            x = stage(x, layers, Weights(shape, name=f"stage{i}_transition")(), self.backend)
        x = jnp.concatenate([x, normed])
        kernel, bias = Weights((len(x), 1), name="fusion")()
        fused = nn.sigmoid(jnp.tensordot(kernel[:, 0], x, 1) + bias).mean(-1)
        return dense(fused.reshape(cells.size, -1).T, self.n_classes, "classifier")

    def data_fields(self, context: Context) -> dict[str, Any]:
        return {**super().data_fields(context), "sfreq": context.preparation.sfreq}
