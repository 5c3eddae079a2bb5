"""The two kinds of model: networks, which the training loop fits, and classical pipelines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.signal.grid import Cells, to_grid

Variables = dict[str, Any]
"""Everything that a fitted model needs to predict, as a nested dict of arrays."""


@dataclass(frozen=True)
class Network:
    """A Flax module as pure functions of (batch, channels, time) windows.

    Attributes:
        module: Called with its input and a mask that is 0 for the examples that pad a batch.
        cells: The grid that the module reads, if it reads one.
        precision: That of the activations. Parameters and statistics are always float32.
        twin: A network to train first, on single samples.
        from_twin: Turns the trained twin's variables into this network's starting point.
    """

    module: nn.Module
    cells: Cells | None = None
    precision: str = "float32"
    min_times: int = 1
    twin: "Network | None" = None
    from_twin: Callable[[Variables], Variables] | None = None

    def init(self, key: jax.Array, n_channels: int, n_times: int) -> Variables:
        x = self._input(jnp.zeros((1, n_channels, n_times)))
        return dict(self.module.init(key, x, jnp.ones(1)))

    def apply(
        self, variables: Variables, windows: jax.Array, mask: jax.Array, batch_statistics: bool
    ) -> tuple[jax.Array, Variables]:
        """Logits, and the variables. Using the batch's statistics updates the running ones."""
        mutable = ["batch_stats"] if batch_statistics else []
        logits, updated = self.module.apply(variables, self._input(windows), mask, mutable=mutable)
        return logits, {**variables, **updated}

    def _input(self, windows: jax.Array) -> jax.Array:
        windows = windows.astype(self.precision)
        return windows if self.cells is None else to_grid(windows, self.cells)


@dataclass(frozen=True)
class Classical:
    """A pipeline that is fitted on the host, in one go.

    Attributes:
        describe: (windows, channels, time) to each window's description. It fits nothing.
        fit: Descriptions and labels to variables.
        logits: Variables and descriptions to (windows, classes).
    """

    describe: Callable[[np.ndarray], np.ndarray]
    fit: Callable[[np.ndarray, np.ndarray], Variables]
    logits: Callable[[Variables, np.ndarray], np.ndarray]
    min_times: int = 3
