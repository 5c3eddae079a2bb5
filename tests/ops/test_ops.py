"""Each op, with its gradients, against the plain `lax` form."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from jaxeeg.ops import conv, conv_time_mean, dense_block, dense_stem
from jaxeeg.ops.cpu import chunked_remat, toom_cook
from jaxeeg.ops.norm import Affine, ConcatFeatures, moments
from tests.ops.oracle import BACKENDS, assert_same_with_gradients, normal


def plain(x):
    """A feature map as (batch, time, rows, columns, channels), and back."""
    return x.transpose(2, 3, 0, 1, 4)


def plain_conv(x, kernel, padding):
    layout = ("NTHWC", "THWIO", "NTHWC")
    pads = [(p, p) for p in padding]
    return jax.lax.conv_general_dilated(x, kernel, (1, 1, 1), pads, dimension_numbers=layout)


MASK = np.float32([1, 0, 1])


def features(*parts):
    return ConcatFeatures(parts, moments(jnp.concatenate(parts, -1), MASK))


def with_moments(y, of_y=None):
    """As one vector, where the moments count as much as the map."""
    kept = y[:, :, ::2].reshape(-1, y.shape[-1])
    mean, var = (kept.mean(0), kept.var(0)) if of_y is None else of_y[:2]
    return jnp.concatenate([y.ravel(), 10 * mean, var])


@pytest.fixture(params=[("cpu", 10**6), ("cpu", 50), ("native", 10**6), ("native", 50)], ids=str)
def backend_in_chunks(request, monkeypatch):
    """Each form runs whole, and as chunks that don't all divide the frames."""
    monkeypatch.setattr(chunked_remat, "_CHUNK_CELLS", request.param[1])
    monkeypatch.setattr(chunked_remat, "_LARGE_FRAMES", request.param[1] // 50)
    monkeypatch.setattr(chunked_remat, "_LARGE_CHUNK_FRAMES", 4)
    return request.param[0]


@pytest.mark.parametrize("n_rows", range(1, 17))
def test_the_row_transforms_give_a_correlation(n_rows):
    x, kernel = normal(n_rows, 3)
    tile = toom_cook.row_transforms(n_rows)
    got = tile.output @ ((tile.signal @ x) * (tile.kernel @ kernel))
    np.testing.assert_allclose(
        got, scipy.signal.correlate(np.pad(x, 1), kernel, "valid"), atol=5e-6
    )


@BACKENDS
@pytest.mark.parametrize(
    ("kernel", "padding"), [((3, 2, 3, 2, 5), (0, 1, 1)), ((5, 1, 2, 6, 3), (2, 0, 0))]
)
def test_conv(backend, kernel, padding):
    assert_same_with_gradients(
        lambda x, k: conv.conv(x, k, padding, backend),
        lambda x, k: plain(plain_conv(plain(x), k, padding)),
        normal((3, 5, 3, 7, kernel[3]), kernel),
    )


@pytest.mark.parametrize(("grid", "size"), [((4, 6), 3), ((11, 1), 3), ((2, 6), 1)])
def test_relu_conv_and_the_input_that_it_hands_on(backend_in_chunks, grid, size):
    def ours(a, b, scale, shift, kernel, bias):
        affine = Affine(scale, shift)
        x, y = dense_block.relu_conv(features(a, b), affine, kernel, bias, MASK, backend_in_chunks)
        return jnp.concatenate(
            [with_moments(*y.parts, y.moments), jnp.concatenate(x.parts, -1).ravel()]
        )

    def oracle(a, b, scale, shift, kernel, bias):
        x = nn.relu(jnp.concatenate([a, b], -1) * scale + shift)
        y = plain(plain_conv(plain(x), kernel, (0, size // 2, size // 2)) + bias)
        return jnp.concatenate([with_moments(y), jnp.concatenate([a, b], -1).ravel()])

    shapes = (*grid, 3, 3, 4), (*grid, 3, 3, 2), 6, 6, (1, size, size, 6, 3), 3
    assert_same_with_gradients(ours, oracle, normal(*shapes))


@pytest.mark.parametrize(("n_times", "taps", "stride"), [(7, 7, 3), (15, 7, 3), (1, 1, 1)])
def test_relu_conv_pool(backend_in_chunks, n_times, taps, stride):
    def ours(a, b, scale, shift, kernel, bias):
        weights, window = (Affine(scale, shift), kernel, bias), (taps, 2, 2)
        y = dense_block.relu_conv_pool(
            features(a, b), *weights, window, stride, MASK, backend_in_chunks
        )
        return with_moments(*y.parts, y.moments)

    def oracle(a, b, scale, shift, kernel, bias):
        x = plain(nn.relu(jnp.concatenate([a, b], -1) * scale + shift))
        y = plain_conv(x, kernel, (0, 0, 0)) + bias
        return with_moments(plain(nn.avg_pool(y, (taps, 2, 2), (stride, 1, 1))))

    shapes = (3, 4, 3, n_times, 4), (3, 4, 3, n_times, 2), 6, 6, (1, 1, 1, 6, 3), 3
    assert_same_with_gradients(ours, oracle, normal(*shapes))


@pytest.mark.parametrize("shape", [(3, 71, 10, 11), (3, 4, 5, 4)])
def test_stem_with_empty_cells_negative_scales_and_padding(backend_in_chunks, shape):
    x, *weights = normal(shape, (3, 3, 3, 1, 6), 6, 6, 6)
    x[:, :, :3, :3] = 0
    assert (weights[2] < 0).any()
    mask = jnp.array([1.0, 1.0, 0.0])

    def ours(kernel, bias, gain, offset):
        def norm(batch):
            scale = gain / jnp.sqrt(batch.var + 1e-5)
            return Affine(scale, offset - batch.mean * scale)

        return dense_stem.conv_norm_relu_pool(x, kernel, bias, norm, mask, backend_in_chunks).parts[
            0
        ]

    def oracle(kernel, bias, gain, offset):
        y = plain_conv(x[..., None], kernel, (0, 1, 1)) + bias
        mean, var = y[:2].mean((0, 1, 2, 3)), y[:2].var((0, 1, 2, 3))
        y = nn.relu((y - mean) / jnp.sqrt(var + 1e-5) * gain + offset)
        return plain(nn.max_pool(y, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 1), (1, 1))))

    assert_same_with_gradients(ours, oracle, weights)


@BACKENDS
@pytest.mark.parametrize("size", [3, 5])
def test_time_means_over_a_grid(backend, size):
    assert_same_with_gradients(
        lambda *args: conv_time_mean.over_grid(*args, backend),
        lambda x, k, bias: nn.relu(plain_conv(x[..., None], k, (0, 0, 0)) + bias).mean(1),
        normal((2, 7, 5, 6), (1, size, size, 1, 4), 4),
    )


@BACKENDS
@pytest.mark.parametrize("n_times", [1, 20])
def test_time_means_over_electrodes(backend, n_times):
    def oracle(x, kernel, bias):
        y = plain_conv(x.swapaxes(1, 2)[:, :, None, None], kernel, (3, 0, 0))
        return nn.relu(y + bias).mean((1, 2, 3))

    assert_same_with_gradients(
        lambda *args: conv_time_mean.over_electrodes(*args, backend),
        oracle,
        normal((2, 3, n_times), (7, 1, 1, 3, 4), 4),
    )


def test_moments_leave_out_masked_examples():
    (x,) = normal((2, 3, 4, 5, 6))
    got = moments(x, jnp.array([1.0, 0.0, 1.0, 0.0]))
    kept = x[:, :, ::2].reshape(-1, 6)
    np.testing.assert_allclose(got.mean, kept.mean(0), atol=1e-6)
    np.testing.assert_allclose(got.var, kept.var(0), rtol=1e-5)
    assert got.n_values == len(kept)
