"""A fitted model's outputs for windows on the host, outside the training loop."""

from collections.abc import Callable

import jax
import numpy as np

from jaxeeg.models.base import Classical, Network, Variables, extra_inputs_of, for_device
from jaxeeg.models.heads import Metadata, by_head

BATCH = 32


class Predictor:
    """Applies a fitted model to windows.

    Args:
        run_network: Maps variables, windows and extra inputs to the network's outputs, where a
            program for that exists already. Otherwise each shape of window compiles at most twice:
            for a batch, and for one.
    """

    def __init__(
        self, model: Network | Classical, run_network: Callable[..., np.ndarray] | None = None
    ) -> None:
        self.model, self._run_network = model, run_network or self._in_batches
        self._apply = jax.jit(self._outputs)

    def scores(self, variables: Variables, windows: np.ndarray, metadata: Metadata) -> np.ndarray:
        """The probabilities or scores of the model's own task, with shape (windows, outputs).

        Args:
            windows: The prepared signal, of shape (windows, channels, time).
            metadata: Any extra inputs that the model takes, each with a value for every window.
        """
        lengths = np.full(len(windows), windows.shape[2])
        metadata = extra_inputs_of(self.model, {"length": lengths, **metadata})
        if isinstance(self.model, Classical):
            outputs = self.model.logits(variables, self.model.features(windows, **metadata))
        else:
            weights = {name: tree for name, tree in variables.items() if name != "regressor"}
            outputs = self._run_network(weights, windows, metadata)
            if regressor := self.model.regressor:
                codes = self.model.heads[0].scores(outputs)
                outputs = regressor.logits(variables["regressor"], codes)
        head, outputs = next(by_head(self.model.predicts, outputs))
        return head.scores(outputs)

    def _in_batches(
        self, variables: Variables, windows: np.ndarray, metadata: Metadata
    ) -> np.ndarray:
        size = 1 if getattr(self.model, "example_bytes", None) or len(windows) < 4 else BATCH
        return in_batches(self._apply, variables, windows, metadata, size)

    def _outputs(self, variables: Variables, windows: jax.Array, metadata: Metadata) -> jax.Array:
        assert isinstance(self.model, Network)
        mask = jax.numpy.ones(len(windows))
        return self.model.apply(variables, windows, mask, False, None, metadata)[0]


def in_batches(
    apply: Callable[..., jax.Array],
    variables: Variables,
    windows: np.ndarray,
    metadata: Metadata,
    size: int,
) -> np.ndarray:
    """What ``apply`` gives for all ``windows``, in batches of one ``size`` that share a program."""
    weights, parts = jax.device_put(variables), []
    for first in range(0, len(windows), size):
        rows = np.minimum(np.arange(first, first + size), len(windows) - 1)
        inputs = {key: for_device(values[rows]) for key, values in metadata.items()}
        parts.append(np.asarray(apply(weights, np.float32(windows[rows]), inputs)))
    return np.concatenate(parts)[: len(windows)]
