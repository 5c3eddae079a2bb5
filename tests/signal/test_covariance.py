"""Batched covariances and their geometry, against pyRiemann."""

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space

from jaxeeg.signal.covariance import mean_and_tangent_vectors, shrunk_covariances


def windows(n_windows, n_channels, n_times, spread):
    """Mixed noise whose channels' sizes vary from window to window by ``spread``, in log units."""
    rng = np.random.default_rng(n_windows)
    gains = np.exp(spread * rng.standard_normal((n_windows, n_channels, 1)))
    sources = gains * rng.standard_normal((n_windows, n_channels, n_times))
    return rng.standard_normal((n_channels, n_channels)) @ sources


@pytest.mark.parametrize("shape", [(5, 1, 20), (7, 4, 3), (20, 16, 128)])
def test_covariances_are_ledoit_and_wolfs(shape):
    x = windows(*shape, spread=1)
    np.testing.assert_allclose(shrunk_covariances(x), Covariances("lwf").transform(x), atol=1e-8)


@pytest.mark.parametrize(("n_windows", "spread"), [(1, 1), (2, 3), (40, 0.1), (40, 3), (600, 1)])
def test_the_mean_and_the_tangent_space_are_pyriemanns(n_windows, spread):
    covariances = shrunk_covariances(windows(n_windows, 6, 200, spread))
    mean, vectors = mean_and_tangent_vectors(covariances)
    expected = mean_riemann(covariances, tol=1e-8, maxiter=500)
    assert np.linalg.norm(tangent_space(mean[None], expected)) < 2e-4
    np.testing.assert_allclose(vectors, tangent_space(covariances, mean), atol=1e-7)


def test_silent_windows_give_finite_vectors():
    x = windows(30, 4, 50, spread=1)
    x[:10] = 0
    assert np.isfinite(mean_and_tangent_vectors(shrunk_covariances(x))[1]).all()
