"""The Gramian angular difference field."""

import hypothesis.extra.numpy as arrays
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg import InputError, gadf
from jaxeeg.signal.gadf import piecewise_mean

SERIES = np.random.default_rng(0).standard_normal((2, 3, 50), np.float32)
gradient = jax.jit(jax.grad(lambda x: (gadf(x) * np.tri(x.shape[-1])).sum()))


def by_arccos(x):
    low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
    phi = np.arccos(np.clip((2 * x - high - low) / (high - low), -1, 1))
    return np.sin(phi[..., :, None] - phi[..., None, :])


@pytest.mark.parametrize(
    "x", [SERIES, 4200 + 10 * SERIES, 1e-6 * SERIES, (100 * SERIES).astype(np.int16)]
)
def test_equals_the_papers_formula_in_any_unit(x):
    np.testing.assert_allclose(gadf(x), by_arccos(x.astype(float)), atol=1e-5)


@pytest.mark.slow
def test_equals_pyts(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)  # pyts would compile for half a minute.
    from pyts.image import GramianAngularField

    expected = GramianAngularField(method="difference").transform(SERIES[0].astype(float))
    np.testing.assert_allclose(gadf(SERIES[0]), expected, atol=1e-5)


def test_takes_lists_and_runs_under_jit_and_vmap():
    np.testing.assert_allclose(jax.jit(jax.vmap(gadf))(SERIES), gadf(SERIES), atol=1e-6)
    np.testing.assert_allclose(gadf([1, 2, 3]), by_arccos(np.arange(3.0)), atol=1e-6)


def test_the_gradient_equals_finite_differences():
    x = SERIES[0, 0, :9]
    steps = 1e-6 * np.eye(9)
    expected = ((by_arccos(x + steps) - by_arccos(x - steps)) * np.tri(9)).sum((1, 2)) / 2e-6
    np.testing.assert_allclose(gradient(x), expected, atol=0.03)


@given(arrays.arrays(np.float32, 6, elements=st.integers(-3, 3)), st.integers(-20, 20))
def test_values_and_gradients_are_finite_with_ties_and_at_any_scale(x, exponent):
    x = x * np.float32(10.0**exponent)
    assert np.abs(gadf(x)).max() <= 1 + 1e-6
    assert np.isfinite(gradient(x)).all()


@pytest.mark.parametrize("x", [np.zeros(6), np.full(6, 4200.0), np.ones(1)])
def test_a_flat_series_gives_zeros(x):
    assert not gadf(x).any() and not gradient(x).any()


def test_a_nan_is_not_hidden():
    assert np.isnan(gadf(np.array([0, np.nan, 1]))).any()


@pytest.mark.parametrize("x", [1.0, np.zeros((2, 0)), np.ones(3, complex)])
def test_refuses_what_is_no_real_series(x):
    with pytest.raises(InputError, match=r"real series of shape \(..., time\)"):
        gadf(x)


def test_downsampling_averages_only_a_segments_own_samples():
    means, lengths = piecewise_mean(SERIES, np.array([50, 10]), 4)
    assert lengths.tolist() == [13, 3]
    expected = [SERIES[1, :, a:b].mean(1) for a, b in ((0, 4), (4, 8), (8, 10))]
    np.testing.assert_allclose(means[1, :, :3].T, expected, atol=1e-6)
    assert not means[1, :, 3:].any()
