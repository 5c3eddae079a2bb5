"""The two kinds of model: networks, which the training loop fits, and classical pipelines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.models.heads import Head, Metadata, by_head
from jaxeeg.signal.grid import Grid, to_grid

Variables = dict[str, Any]
"""Everything that a fitted model needs to predict, as a nested dict of arrays."""


@dataclass(frozen=True)
class Network:
    """A Flax module as pure functions of (batch, channels, time) windows.

    Attributes:
        module: Called with its input, a mask that is 0 for the examples that pad a batch, and the
            metadata that it ``reads``. The last layer of its own task is a `Dense` named
            ``classifier``.
        grid: The grid that the module reads, if it reads one.
        precision: That of the activations. Parameters and statistics are always float32.
        pretrain_network: A network to train first, on single samples.
        inflate: Turns the trained twin's variables into this network's starting point.
        makes_own_grid: The module takes channels, and lays them on the grid itself.
        penalty: Of the parameters, added to the loss in training.
        example_bytes: What training takes for one example of so many channels and samples. With
            it, a batch is taken in parts, so the network must have no batch statistics.
        regressor: For an autoencoder, what is then fitted to its codes.
        prefers_eigen: On a CPU, its steps are faster without XLA's usual matmul library.
        tpu_part_samples: With running statistics, a TPU takes a batch in parts of about this many
            time samples in all.
    """

    module: nn.Module
    grid: Grid | None = None
    precision: str = "float32"
    min_times: int = 1
    pretrain_network: "Network | None" = None
    inflate: Callable[[Variables], Variables] | None = None
    makes_own_grid: bool = False
    heads: tuple[Head, ...] = (Head(),)
    extra_inputs: tuple[str, ...] = ()
    penalty: Callable[[Any], jax.Array] | None = None
    example_bytes: Callable[[int, int], int] | None = None
    regressor: "Classical | None" = None
    prefers_eigen: bool = False
    tpu_part_samples: int | None = None

    @property
    def predicts(self) -> tuple[Head, ...]:
        return (self.regressor or self).heads

    def init(self, key: jax.Array, n_channels: int, n_times: int) -> Variables:
        x, told = jnp.zeros((1, n_channels, n_times)), {"condition": jnp.zeros(1, int)}
        return dict(self.module.init(key, self._input(x), jnp.ones(1), **self._told(x, told)))

    def shapes(self, n_channels: int, n_times: int) -> Variables:
        """Those of what `init` gives, at no cost."""
        return jax.eval_shape(lambda: self.init(jax.random.key(0), n_channels, n_times))

    def apply(
        self,
        variables: Variables,
        windows: jax.Array,
        mask: jax.Array,
        batch_statistics: bool,
        dropout_key: jax.Array | None = None,
        metadata: Metadata | None = None,
    ) -> tuple[jax.Array, Variables]:
        """Outputs, and the variables. Using the batch's statistics updates the running ones."""
        outputs, updated = self.module.apply(
            variables,
            self._input(windows),
            mask,
            mutable=["batch_stats"] if batch_statistics else [],
            rngs=None if dropout_key is None else {"dropout": dropout_key},
            **self._told(windows, metadata or {}),
        )
        return outputs, {**variables, **updated}

    def losses(self, outputs: jax.Array, metadata: Metadata) -> jax.Array:
        """Each example's, as the weighted sum over the heads."""
        each = [
            head.weight * head.losses(own, metadata) for head, own in by_head(self.heads, outputs)
        ]
        return sum(each[1:], each[0])

    def features(self, variables: Variables, windows: jax.Array, metadata: Metadata) -> jax.Array:
        """(batch, features): what the last layer is given."""
        x, mask = self._input(windows), jnp.ones(len(windows))
        told = self._told(windows, metadata)
        _, kept = self.module.apply(variables, x, mask, mutable=["intermediates"], **told)
        return kept["intermediates"]["classifier"]["input"][0]

    def _told(self, windows: jax.Array, metadata: Metadata) -> dict[str, Any]:
        n_examples, _, n_times = windows.shape
        known = {"length": jnp.full(n_examples, n_times), "row": jnp.arange(n_examples), **metadata}
        return {name: known[name] for name in self.extra_inputs}

    def _input(self, windows: jax.Array) -> jax.Array:
        windows = windows.astype(self.precision)
        if self.grid is None or self.makes_own_grid:
            return windows
        return to_grid(windows, self.grid.cells)


@dataclass(frozen=True)
class Classical:
    """A pipeline that is fitted on the host, in one go.

    Attributes:
        features: (windows, channels, time), and the metadata that it ``reads``, to each window's
            description. It fits nothing.
        fit: Descriptions, targets and one setting from ``grid``, to variables.
        logits: Variables and descriptions to (windows, outputs).
    """

    features: Callable[..., np.ndarray]
    fit: Callable[..., Variables]
    logits: Callable[[Variables, np.ndarray], np.ndarray]
    min_times: int = 3
    min_channels: int = 1
    heads: tuple[Head, ...] = (Head(),)
    extra_inputs: tuple[str, ...] = ()
    param_grid: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @property
    def predicts(self) -> tuple[Head, ...]:
        return self.heads
