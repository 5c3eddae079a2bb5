"""Each op, with its gradients, against the plain `lax` form."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from jaxeeg.ops import conv, fourier, pool, stem
from jaxeeg.ops.chunks import map_chunks
from jaxeeg.ops.norm import Affine, moments
from tests.ops.oracle import FORMS, assert_same_with_gradients, normal


def plain(x):
    """A feature map as (batch, time, rows, columns, channels), and back."""
    return x.transpose(2, 3, 0, 1, 4)


def plain_conv(x, kernel, padding):
    layout = ("NTHWC", "THWIO", "NTHWC")
    pads = [(p, p) for p in padding]
    return jax.lax.conv_general_dilated(x, kernel, (1, 1, 1), pads, dimension_numbers=layout)


@pytest.mark.parametrize("n_rows", range(1, 9))
@pytest.mark.parametrize("n_columns", [1, 3, 6])
def test_the_fourier_transforms_give_a_correlation(n_rows, n_columns):
    x, kernel = normal((n_rows, n_columns), (3, 3))
    tile = fourier.transforms(n_rows, n_columns)
    got = tile.output @ ((tile.signal @ x.ravel()) * (tile.kernel @ kernel.ravel()))
    expected = scipy.signal.correlate2d(np.pad(x, 1), kernel, "valid")
    np.testing.assert_allclose(got.reshape(x.shape), expected, atol=5e-6)


@FORMS
@pytest.mark.parametrize(
    ("kernel", "padding"), [((3, 2, 3, 2, 5), (0, 1, 1)), ((5, 1, 2, 6, 3), (2, 0, 0))]
)
def test_conv(form, kernel, padding):
    assert_same_with_gradients(
        lambda x, k: conv.conv(x, k, padding, form),
        lambda x, k: plain(plain_conv(plain(x), k, padding)),
        normal((3, 5, 3, 7, kernel[3]), kernel),
    )


@FORMS
@pytest.mark.parametrize(("grid", "size"), [((5, 6), 3), ((11, 6), 3), ((2, 3), 1)])
def test_relu_conv(form, grid, size):
    def oracle(a, b, scale, shift, kernel, bias):
        x = nn.relu(jnp.concatenate([a, b], -1) * scale + shift)
        return plain(plain_conv(plain(x), kernel, (0, size // 2, size // 2)) + bias)

    assert_same_with_gradients(
        lambda a, b, s, t, k, bias: conv.relu_conv((a, b), Affine(s, t), k, bias, form),
        oracle,
        normal((*grid, 2, 3, 4), (*grid, 2, 3, 2), 6, 6, (1, size, size, 6, 3), 3),
    )


@FORMS
@pytest.mark.parametrize(("n_times", "taps", "stride"), [(7, 7, 3), (15, 7, 3), (1, 1, 1)])
def test_relu_conv_pool(form, n_times, taps, stride):
    def ours(a, b, scale, shift, kernel, bias):
        affine = Affine(scale, shift)
        return pool.relu_conv_pool((a, b), affine, kernel, bias, (taps, 2, 2), stride, form)

    def oracle(a, b, scale, shift, kernel, bias):
        x = plain(nn.relu(jnp.concatenate([a, b], -1) * scale + shift))
        y = plain_conv(x, kernel, (0, 0, 0)) + bias
        return plain(nn.avg_pool(y, (taps, 2, 2), (stride, 1, 1)))

    shapes = (3, 4, 2, n_times, 4), (3, 4, 2, n_times, 2), 6, 6, (1, 1, 1, 6, 3), 3
    assert_same_with_gradients(ours, oracle, normal(*shapes))


@FORMS
@pytest.mark.parametrize("shape", [(3, 70, 10, 11), (3, 4, 5, 4)])
def test_stem_with_empty_cells_negative_scales_and_padding(form, shape):
    x, *weights = normal(shape, (3, 3, 3, 1, 6), 6, 6, 6)
    x[:, :, :3, :3] = 0
    assert (weights[2] < 0).any()
    mask = jnp.array([1.0, 1.0, 0.0])

    def ours(kernel, bias, gain, offset):
        def norm(batch):
            scale = gain / jnp.sqrt(batch.var + 1e-5)
            return Affine(scale, offset - batch.mean * scale)

        return stem.conv_norm_relu_pool(x, kernel, bias, norm, mask, form)

    def oracle(kernel, bias, gain, offset):
        y = plain_conv(x[..., None], kernel, (0, 1, 1)) + bias
        mean, var = y[:2].mean((0, 1, 2, 3)), y[:2].var((0, 1, 2, 3))
        y = nn.relu((y - mean) / jnp.sqrt(var + 1e-5) * gain + offset)
        return plain(nn.max_pool(y, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 1), (1, 1))))

    assert_same_with_gradients(ours, oracle, weights)


def test_moments_leave_out_masked_examples():
    (x,) = normal((2, 3, 4, 5, 6))
    got = moments(x, jnp.array([1.0, 0.0, 1.0, 0.0]))
    kept = x[:, :, ::2].reshape(-1, 6)
    np.testing.assert_allclose(got.mean, kept.mean(0), atol=1e-6)
    np.testing.assert_allclose(got.var, kept.var(0), rtol=1e-5)
    assert got.n_values == len(kept)


@pytest.mark.parametrize("n_items", [3, 12, 13])
def test_chunks_change_nothing(n_items):
    assert_same_with_gradients(
        lambda x, w: map_chunks(lambda rows: jnp.tanh(rows @ w), x, 5),
        lambda x, w: jnp.tanh(x @ w),
        normal((n_items, 4), (4, 2)),
    )
