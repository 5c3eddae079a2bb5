"""The two kinds of model: networks, which the training loop fits, and classical pipelines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.signal.grid import Grid, to_grid

Variables = dict[str, Any]
"""Everything that a fitted model needs to predict, as a nested dict of arrays."""


@dataclass(frozen=True)
class Network:
    """A Flax module as pure functions of (batch, channels, time) windows.

    Attributes:
        module: Called with its input and a mask that is 0 for the examples that pad a batch. Its
            last layer is a `Dense` named ``classifier``.
        grid: The grid that the module reads, if it reads one.
        precision: That of the activations. Parameters and statistics are always float32.
        twin: A network to train first, on single samples.
        from_twin: Turns the trained twin's variables into this network's starting point.
        makes_own_grid: The module takes channels, and lays them on the grid itself.
    """

    module: nn.Module
    grid: Grid | None = None
    precision: str = "float32"
    min_times: int = 1
    twin: "Network | None" = None
    from_twin: Callable[[Variables], Variables] | None = None
    makes_own_grid: bool = False

    def init(self, key: jax.Array, n_channels: int, n_times: int) -> Variables:
        x = self._input(jnp.zeros((1, n_channels, n_times)))
        return dict(self.module.init(key, x, jnp.ones(1)))

    def apply(
        self,
        variables: Variables,
        windows: jax.Array,
        mask: jax.Array,
        batch_statistics: bool,
        dropout_key: jax.Array | None = None,
    ) -> tuple[jax.Array, Variables]:
        """Logits, and the variables. Using the batch's statistics updates the running ones."""
        logits, updated = self.module.apply(
            variables,
            self._input(windows),
            mask,
            mutable=["batch_stats"] if batch_statistics else [],
            rngs=None if dropout_key is None else {"dropout": dropout_key},
        )
        return logits, {**variables, **updated}

    def features(self, variables: Variables, windows: jax.Array) -> jax.Array:
        """(batch, features): what the last layer is given."""
        x, mask = self._input(windows), jnp.ones(len(windows))
        _, kept = self.module.apply(variables, x, mask, mutable=["intermediates"])
        return kept["intermediates"]["classifier"]["input"][0]

    def _input(self, windows: jax.Array) -> jax.Array:
        windows = windows.astype(self.precision)
        if self.grid is None or self.makes_own_grid:
            return windows
        return to_grid(windows, self.grid.cells)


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
    min_channels: int = 1
