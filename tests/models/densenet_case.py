"""The weights and examples behind ``fixtures/densenet.json``.

They come from `numpy.random.RandomState`, whose numbers NumPy never changes.
"""

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict


def weights(shapes):
    rng = np.random.RandomState(0)

    def draw(name, shape):
        if name in ("scale", "var"):
            return rng.uniform(0.5, 1.5, shape)
        spread = (2 / np.prod(shape[:-1])) ** 0.5 if name == "kernel" else 0.1
        return rng.normal(0, spread, shape)

    leaves = sorted(flatten_dict(shapes).items())
    return unflatten_dict({path: np.float32(draw(path[-1], leaf.shape)) for path, leaf in leaves})


def examples(temporal):
    """Grids of shape (batch, time, rows, columns), and their labels."""
    n_examples, n_times = (4, 128) if temporal else (16, 1)
    x = np.random.RandomState(1).normal(size=(n_examples, n_times, 10, 11))
    return np.float32(x * np.linspace(0.5, 2, n_examples)[:, None, None, None]), np.arange(
        len(x)
    ) % 2
