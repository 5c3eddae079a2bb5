"""Ops on padded images of unequal size, against plain forms on each image alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.ops.adaptive_pool import adaptive_pool, adaptive_unpool
from jaxeeg.ops.gadf_conv import GADFFactors
from jaxeeg.ops.padded_images import Images, conv_pool, unpool
from tests.ops.oracle import BACKENDS, assert_same_with_gradients, normal

SIDE, SIDES = 14, np.array([14, 9])
LAYERS = pytest.mark.parametrize(
    ("depth", "size", "pool"), [(1, (1, 3, 3), 2), (1, (1, 3, 3), 1), (3, (3, 5, 5), 3)]
)


def plain_conv_pool(values, kernel, bias, pool):
    outputs = []
    for i, side in enumerate(SIDES):
        numbers = "HWNDC", "DHWIO", "HWNDC"
        x = values[:side, :side, i : i + 1]
        y = jax.lax.conv_general_dilated(x, kernel, (1, 1, 1), "SAME", dimension_numbers=numbers)
        window = pool, pool, 1, 1, 1
        y = jax.lax.reduce_window(y + bias, -np.inf, jax.lax.max, window, window, "VALID")
        outputs.append(jnp.pad(y, [(0, SIDE // pool - len(y))] * 2 + [(0, 0)] * 3))
    return jnp.concatenate(outputs, 2)


@BACKENDS
@LAYERS
def test_convolution_and_pooling(backend, depth, size, pool):
    assert_same_with_gradients(
        lambda x, *w: conv_pool(Images.cropped(x, SIDES), *w, pool, backend)[0].values,
        lambda x, *w: plain_conv_pool(x, *w, pool),
        normal((SIDE, SIDE, 2, depth, 3), (*size, 3, 4), (4,)),
    )


@LAYERS
def test_the_convolution_of_a_fields_factors_is_that_of_its_image(depth, size, pool):
    is_sample = np.arange(SIDE) < SIDES[:, None, None, None]

    def ours(cos, sin, *weights):
        fields = GADFFactors(cos * is_sample, sin * is_sample, SIDES)
        return conv_pool(fields, *weights, pool, "cpu")[0].values

    def oracle(cos, sin, *weights):
        outer = jnp.einsum("bdci,bdcj->ijbdc", sin, cos)
        return plain_conv_pool(outer - outer.swapaxes(0, 1), *weights, pool)

    factor = 2, depth, 2, SIDE
    assert_same_with_gradients(ours, oracle, normal(factor, factor, (*size, 2, 4), (4,)))


@BACKENDS
def test_unpooling_puts_each_maximum_back_in_its_place(backend):
    (x,) = normal((SIDE, SIDE, 2, 1, 3))
    identity = np.pad(
        np.eye(3, dtype="f")[None, None, None], [(0, 0), (1, 1), (1, 1), (0, 0), (0, 0)]
    )

    @jax.jit
    def there_and_back(x):
        return unpool(*conv_pool(Images.cropped(x, SIDES), identity, jnp.zeros(3), 2, backend), 2)

    largest = x.reshape(7, 2, 7, 2, 2, 1, 3).max((1, 3)).repeat(2, 0).repeat(2, 1)
    expected = Images.cropped(np.where(x == largest, x, 0), SIDES // 2 * 2)
    np.testing.assert_allclose(there_and_back(x).values, expected.values, atol=1e-4)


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
