"""A fitted model's features: what its last layer, or its classifier, takes in."""

import jax
import numpy as np
import scipy.sparse

from jaxeeg.models.base import Classical, Network, Variables, extra_inputs_of
from jaxeeg.models.heads import Metadata
from jaxeeg.models.linear_speech import Summed, correlations
from jaxeeg.models.predictor import BATCH, in_batches
from jaxeeg.models.user_module import UserModule


class Embedder:
    """Gives the features of prepared windows. A network compiles once for each shape of window."""

    def __init__(self, model: Network | Classical) -> None:
        self._model, self._apply = model, jax.jit(self._of_network)

    def features(self, variables: Variables, windows: np.ndarray, metadata: Metadata) -> np.ndarray:
        """From (windows, channels, time), with their extra inputs, to (windows, features)."""
        model, lengths = self._model, np.full(len(windows), windows.shape[2])
        metadata = extra_inputs_of(model, {"length": lengths, **metadata})
        if isinstance(model, Classical):
            return _of_classical(model, variables, windows, metadata).reshape(len(windows), -1)
        weights = {name: tree for name, tree in variables.items() if name != "regressor"}
        size = 1 if model.example_bytes else BATCH
        return in_batches(self._apply, weights, windows, metadata, size).astype(np.float32)

    def _of_network(self, variables: Variables, x: jax.Array, metadata: Metadata) -> jax.Array:
        network = self._model
        assert isinstance(network, Network)
        if not (network.regressor or isinstance(network.module, UserModule)):
            return network.features(variables, x, metadata).reshape(len(x), -1)
        outputs, _ = network.apply(variables, x, jax.numpy.ones(len(x)), False, None, metadata)
        return outputs[:, 1:] if network.regressor else outputs


def _of_classical(
    model: Classical, fitted: Variables, windows: np.ndarray, metadata: Metadata
) -> np.ndarray:
    if isinstance(model, Summed):
        return correlations(fitted, windows)
    features = model.features(windows, **metadata)
    if not {"kernel", "bias"} <= fitted.keys():
        return features
    # With the identity as its last weights, a linear model gives what those weights take in.
    identity = scipy.sparse.eye_array(len(fitted["kernel"]), format="csr")
    return np.asarray(model.logits({**fitted, "kernel": identity, "bias": 0}, features))
