"""A fitted model's outputs for windows on the host, outside the training loop."""

import jax
import numpy as np

from jaxeeg.models.base import Classical, Network, Variables
from jaxeeg.models.heads import Metadata, by_head

BATCH = 32


class Predictor:
    """For each shape of window, it compiles at most two programs: for a batch, and for one."""

    def __init__(self, model: Network | Classical) -> None:
        self.model = model
        self._apply = jax.jit(self._outputs)

    def scores(self, variables: Variables, windows: np.ndarray, metadata: Metadata) -> np.ndarray:
        """Of the model's own task, from (windows, channels, time) and the metadata that it reads."""
        known = {"length": np.full(len(windows), windows.shape[2]), **metadata}
        metadata = {name: known[name] for name in self.model.extra_inputs if name in known}
        if isinstance(self.model, Classical):
            outputs = self.model.logits(variables, self.model.features(windows, **metadata))
        else:
            outputs = self._in_batches(self.model, variables, windows, metadata)
            if regressor := self.model.regressor:
                codes = self.model.heads[0].scores(outputs)
                outputs = regressor.logits(variables["regressor"], codes)
        head, own = next(by_head(self.model.predicts, outputs))
        return head.scores(own)

    def _in_batches(
        self, network: Network, variables: Variables, windows: np.ndarray, metadata: Metadata
    ) -> np.ndarray:
        size = 1 if network.example_bytes or len(windows) < 4 else BATCH
        weights = jax.device_put({k: v for k, v in variables.items() if k != "regressor"})
        parts = []
        for first in range(0, len(windows), size):
            rows = np.minimum(np.arange(first, first + size), len(windows) - 1)
            told = {name: np.asarray(values, np.int32)[rows] for name, values in metadata.items()}
            parts.append(np.asarray(self._apply(weights, np.float32(windows[rows]), told)))
        return np.concatenate(parts)[: len(windows)]

    def _outputs(self, variables: Variables, windows: jax.Array, metadata: Metadata) -> jax.Array:
        assert isinstance(self.model, Network)
        mask = jax.numpy.ones(len(windows))
        return self.model.apply(variables, windows, mask, False, None, metadata)[0]
