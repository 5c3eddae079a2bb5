"""Ops on padded images of unequal size, against plain forms on each image alone."""

import jax
import numpy as np
import pytest

from jaxeeg.ops.adaptive_pool import adaptive_pool, adaptive_unpool
from jaxeeg.ops.padded_images import Images
from tests.ops.oracle import normal


def pytorchs_bins(size, n_bins):
    return [
        slice(int(np.floor(i * size / n_bins)), int(np.ceil((i + 1) * size / n_bins)))
        for i in range(n_bins)
    ]


@pytest.mark.parametrize(("depth", "n_deep"), [(1, 1), (14, 4), (3, 4)])
def test_adaptive_pooling_of_every_side(depth, n_deep):
    sides = np.arange(1, 12)
    (x,) = normal((11, 11, len(sides), depth, 2))
    x -= 5  # So that the zeros that pad an image would win, if they were let in.
    features = jax.jit(lambda x: adaptive_pool(Images.cropped(x, sides), 4, n_deep)[0])(x)
    for i, side in enumerate(sides):
        bins, slabs = pytorchs_bins(side, 4), pytorchs_bins(depth, n_deep)
        expected = [x[r, c, i, d].max((0, 1, 2)) for r in bins for c in bins for d in slabs]
        np.testing.assert_array_equal(features[i], np.ravel(expected))


def test_adaptive_unpooling_is_the_pools_transpose():
    x, features = normal((7, 7, 2, 1, 3), (2, 48))

    @jax.jit
    def both(x):
        _, pull, places = jax.vjp(
            lambda v: adaptive_pool(Images(v, np.array([7, 3])), 4), x, has_aux=True
        )
        return adaptive_unpool(features, places._replace(side=7)).values, pull(features)[0]

    np.testing.assert_allclose(*both(x), atol=1e-6)
