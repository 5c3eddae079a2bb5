"""The matrix functions and the filter bank for covariances, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from jaxeeg.ops.spd import RELATIVE_FLOOR, floored_log, orthonormal, upper_triangle
from jaxeeg.ops.spd_bands import band_coefficients

AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
SPECTRA = {
    "distinct": [0.3, 0.5, 1, 2, 4],
    "equal": [1, 1, 1, 1, 1],
    "rank one": [0, 0, 0, 0, 7],
    "wide": [1e-4, 1e-2, 1, 1e2, 1e4],
    "tiny": [1e-9, 2e-9, 2e-9, 3e-9, 9e-9],
}
MATRICES = np.array([AXES * values @ AXES.T for values in SPECTRA.values()])


def exact_log(matrix):
    return scipy.linalg.logm(matrix + RELATIVE_FLOOR * np.linalg.norm(matrix) * np.eye(5))


@pytest.mark.parametrize("backend", ["native", "cpu"])
def test_the_logarithm_is_scipys(backend):
    """Ten matrices fill one of the CPU form's groups, and a part of the next."""
    logs = jax.jit(floored_log, static_argnums=1)(np.float32([MATRICES, MATRICES[::-1]]), backend)
    expected = np.array([*map(exact_log, MATRICES)])
    assert np.linalg.norm(logs - np.array([expected, expected[::-1]]), 2, (2, 3)).max() < 0.01


@pytest.mark.parametrize("backend", ["native", "cpu"])
def test_the_gradient_is_finite_at_equal_eigenvalues_and_follows_finite_differences(backend):
    direction, weights = (x + x.T for x in np.random.default_rng(1).normal(size=(2, 5, 5)))
    gradient_of = jax.jit(jax.grad(lambda x: (floored_log(x, backend) * weights).sum()))
    gradients = gradient_of(np.float32(MATRICES))
    assert np.isfinite(gradients).all()
    for matrix, gradient in zip(MATRICES[:2], gradients, strict=False):
        change = exact_log(matrix + 1e-5 * direction) - exact_log(matrix - 1e-5 * direction)
        expected = (change * weights).sum() / 2e-5
        assert (gradient * direction).sum() == pytest.approx(expected, rel=0.05)


def test_the_orthonormal_matrix_is_the_polar_factor():
    matrix = np.random.default_rng(0).normal(size=(64, 20)).astype(np.float32)
    expected = scipy.linalg.polar(matrix)[0]
    np.testing.assert_allclose(jax.jit(orthonormal)(matrix), expected, atol=1e-5)


def test_vectors_keep_the_inner_products_of_their_matrices():
    vectors = jax.jit(upper_triangle)(np.float32(MATRICES[:3]))
    expected = np.einsum("aij,bij->ab", MATRICES[:3], MATRICES[:3])
    assert vectors.shape == (3, 15)
    np.testing.assert_allclose(np.inner(vectors, vectors), expected, rtol=1e-5)


@pytest.mark.parametrize("n_times", [200, 256, 1283])
def test_each_bands_covariance_is_that_of_a_band_pass_filters_output(n_times):
    rng = np.random.default_rng(0)
    phases = 2 * np.pi * (np.outer([10.3, 25], np.arange(n_times)) / 128 + rng.random((50, 2, 1)))
    windows = np.array([[1, 2], [3, -1]]) @ np.sin(phases)
    bands = range(6, 15), range(20, 30)
    for band, found in zip(bands, band_coefficients(windows, 64, bands), strict=True):
        sections = scipy.signal.butter(4, (band.start, band.stop), "band", fs=128, output="sos")
        filtered = scipy.signal.sosfiltfilt(sections, windows)
        expected = np.einsum("nct,ndt->cd", filtered, filtered) / n_times
        np.testing.assert_allclose(np.einsum("ncfk,ndfk->cd", found, found), expected, rtol=0.1)
