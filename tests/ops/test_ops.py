"""The choice of backend, and the transforms and statistics that the ops build on."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from jaxeeg.errors import InputError
from jaxeeg.ops.backend import is_native
from jaxeeg.ops.cpu import toom_cook
from jaxeeg.ops.norm import moments
from tests.ops.oracle import normal


@pytest.mark.parametrize("n_rows", range(1, 17))
def test_the_row_transforms_give_a_correlation(n_rows):
    x, kernel = normal(n_rows, 3)
    tile = toom_cook.row_transforms(n_rows)
    got = tile.output @ ((tile.signal @ x) * (tile.kernel @ kernel))
    np.testing.assert_allclose(
        got, scipy.signal.correlate(np.pad(x, 1), kernel, "valid"), atol=5e-6
    )


def test_moments_leave_out_masked_examples():
    (x,) = normal((2, 3, 4, 5, 6))
    got = moments(x, jnp.array([1.0, 0.0, 1.0, 0.0]))
    kept = x[:, :, ::2].reshape(-1, 6)
    np.testing.assert_allclose(got.mean, kept.mean(0), atol=1e-6)
    np.testing.assert_allclose(got.var, kept.var(0), rtol=1e-5)
    assert got.n_values == len(kept)


def test_an_unknown_backend_is_refused():
    assert [is_native(backend) for backend in ("auto", "cpu", "native")] == [False, False, True]
    with pytest.raises(InputError, match=r"'gpu'.*'native'"):
        is_native("gpu")
