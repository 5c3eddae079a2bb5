"""Holding an op and its gradients against a plain form."""

import jax
import numpy as np
import pytest

BACKENDS = pytest.mark.parametrize("backend", ["cpu", "native"])


def normal(*shapes):
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape, np.float32) for shape in shapes]


def assert_same_with_gradients(ours, oracle, args):
    def both(fn):
        def run(*args):
            out, pull = jax.vjp(fn, *args)
            return out, pull(normal(out.shape)[0])

        return jax.tree.leaves(jax.jit(run)(*args))

    for got, expected in zip(both(ours), both(oracle), strict=True):
        assert got.shape == expected.shape
        assert np.linalg.norm(got - expected) < 2e-4 * np.linalg.norm(expected) + 1e-3
