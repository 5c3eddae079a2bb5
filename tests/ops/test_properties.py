"""Every op's matmul form, with its gradients, against a plain `lax` or Flax form at random sizes.

Each example compiles two programs, so few are drawn. The explicit ones are the papers' sizes and
those on either side of each fallback. After changing an op, draw more: ``OPS_EXAMPLES=50 pytest``.
"""

import os
from contextlib import nullcontext
from unittest import mock

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from jaxeeg.ops import conv, conv_time_mean, dense_block, dense_stem, temporal_spatial, time_major
from jaxeeg.ops.adaptive_pool import adaptive_pool
from jaxeeg.ops.backend import without_kernels
from jaxeeg.ops.cpu import chunked_remat
from jaxeeg.ops.gadf_conv import GADFFactors
from jaxeeg.ops.norm import Affine, ConcatFeatures, moments
from jaxeeg.ops.padded_images import Images, conv_pool, unpool
from jaxeeg.ops.time_major_conv import time_major_conv
from tests.ops.oracle import assert_same_with_gradients, normal, plain_conv

FEW = settings(
    max_examples=int(os.environ.get("OPS_EXAMPLES", 3)), phases=[Phase.explicit, Phase.generate]
)
CPU = st.just("cpu")
MASK = np.float32([1, 0, 1])


@pytest.fixture(scope="module", autouse=True)
def without_the_kernels():
    with without_kernels():
        yield


def up_to(*largest, least=1):
    """A size, or a tuple of several."""
    sizes = [st.integers(least, n) for n in largest]
    return st.tuples(*sizes) if len(sizes) > 1 else sizes[0]


def plain(x):
    """A feature map as (batch, time, rows, columns, channels), and back."""
    return x.transpose(2, 3, 0, 1, 4)


def flat(*arrays):
    return jnp.concatenate([x.ravel() for x in arrays])


def features(*parts):
    return ConcatFeatures(parts, moments(jnp.concatenate(parts, -1), MASK))


def with_moments(y, of_y=None):
    """A feature map and its moments as one vector, in which both count about as much."""
    kept = y[:, :, ::2].reshape(-1, y.shape[-1])
    mean, var = (kept.mean(0), kept.var(0)) if of_y is None else of_y[:2]
    return flat(y, 10 * mean, var)


def chunks(are_small):
    """Makes DenseNet's ops loop over chunks that don't all divide the frames."""
    small = {"_CHUNK_CELLS": 50, "_LARGE_FRAMES": 1, "_LARGE_CHUNK_FRAMES": 4}
    return mock.patch.multiple(chunked_remat, **small) if are_small else nullcontext()


def batch_norm(gain, offset):
    def norm(batch):
        scale = gain / jnp.sqrt(batch.var + 0.1)
        return Affine(scale, offset - batch.mean * scale)

    return norm


def plain_batch_norm(y, gain, offset):
    mean, var = y[::2].mean((0, 1, 2, 3)), y[::2].var((0, 1, 2, 3))
    return (y - mean) / jnp.sqrt(var + 0.1) * gain + offset


@FEW
@given(up_to(5, 5, 7), up_to(4, 3, 3), up_to(4, 4), CPU)
@example((3, 5, 7), (3, 2, 3), (2, 5), "cpu")
@example((3, 5, 7), (4, 1, 2), (6, 3), "cpu")
def test_conv(sides, size, channels, backend):
    assert_same_with_gradients(
        lambda x, k: conv.conv(x, k, backend),
        lambda x, k: plain(plain_conv(plain(x), k, padding="SAME")),
        normal((*sides[:2], 3, sides[2], channels[0]), (*size, *channels)),
    )


@FEW
@given(up_to(12, 7), up_to(6), st.booleans(), CPU)
@example((4, 6), 3, True, "cpu")
@example((11, 1), 3, False, "cpu")
@example((2, 6), 1, True, "cpu")
@example((4, 6), 2, False, "cpu")
@example((4, 6), 5, False, "cpu")
@example((4, 6), 3, True, "native")
def test_relu_conv_and_the_input_that_it_hands_on(grid, size, in_chunks, backend):
    def ours(a, b, scale, shift, *weights):
        x, y = dense_block.relu_conv(features(a, b), Affine(scale, shift), *weights, MASK, backend)
        return flat(with_moments(*y.parts, y.moments), jnp.concatenate(x.parts, -1))

    def oracle(a, b, scale, shift, kernel, bias):
        x = jnp.concatenate([a, b], -1)
        y = plain_conv(plain(nn.relu(x * scale + shift)), kernel, padding="SAME") + bias
        return flat(with_moments(plain(y)), x)

    shapes = (*grid, 3, 3, 4), (*grid, 3, 3, 2), 6, 6, (1, size, size, 6, 3), 3
    with chunks(in_chunks):
        assert_same_with_gradients(ours, oracle, normal(*shapes))


@FEW
@given(up_to(8, 3, 3), up_to(9), up_to(12, 2, 2, least=0), st.booleans(), CPU)
@example((7, 2, 2), 3, (8, 1, 2), True, "cpu")
@example((2, 2, 2), 5, (9, 1, 2), False, "cpu")
@example((7, 2, 2), 3, (8, 1, 2), True, "native")
@example((2, 2, 2), 5, (9, 1, 2), False, "native")
def test_relu_conv_pool(window, stride, spare, in_chunks, backend):
    def ours(a, b, scale, shift, kernel, bias):
        weights = Affine(scale, shift), kernel, bias
        y = dense_block.relu_conv_pool(features(a, b), *weights, window, stride, MASK, backend)
        return with_moments(*y.parts, y.moments)

    def oracle(a, b, scale, shift, kernel, bias):
        y = plain_conv(plain(nn.relu(jnp.concatenate([a, b], -1) * scale + shift)), kernel) + bias
        return with_moments(plain(nn.avg_pool(y, window, (stride, 1, 1))))

    n_times, *grid = np.add(window, spare)
    shapes = (*grid, 3, n_times, 4), (*grid, 3, n_times, 2), 6, 6, (1, 1, 1, 6, 3), 3
    with chunks(in_chunks):
        assert_same_with_gradients(ours, oracle, normal(*shapes))


@FEW
@given(up_to(4, 4), up_to(5), CPU)
@example((2, 3), 4, "native")
def test_relu_global_mean(grid, n_times, backend):
    assert_same_with_gradients(
        lambda a, b, *affine: dense_block.relu_global_mean(
            features(a, b), Affine(*affine), backend
        ),
        lambda a, b, m, c: nn.relu(jnp.concatenate([a, b], -1) * m + c).mean((0, 1, 3)),
        normal((*grid, 3, n_times, 4), (*grid, 3, n_times, 2), 6, 6),
    )


@FEW
@given(up_to(6, 7, 7), up_to(5), st.just(3) | up_to(6), st.booleans(), CPU)
@example((69, 10, 11), 3, 3, True, "cpu")
@example((2, 5, 4), 4, 3, False, "cpu")
@example((2, 5, 4), 2, 5, False, "cpu")
@example((2, 5, 4), 1, 2, False, "cpu")
@example((2, 5, 4), 3, 3, True, "native")
def test_stem_with_empty_cells_and_negative_scales(shape, n_taps, size, in_chunks, backend):
    x, kernel, bias, offset = normal(
        (3, shape[0] + n_taps - 1, *shape[1:]), (n_taps, size, size, 1, 4), 4, 4
    )
    x[:, :, : shape[1] // 2, : shape[2] // 2] = 0

    def ours(kernel, bias, *affine):
        y = dense_stem.conv_norm_relu_pool(x, kernel, bias, batch_norm(*affine), MASK, backend)
        return with_moments(*y.parts, y.moments)

    def oracle(kernel, bias, *affine):
        same = (size - 1) // 2, size // 2
        y = plain_conv(x[..., None], kernel, padding=((0, 0), same, same)) + bias
        y = nn.relu(plain_batch_norm(y, *affine))
        return with_moments(plain(nn.max_pool(y, (1, 3, 3), (1, 2, 2), ((0, 0), (1, 1), (1, 1)))))

    with chunks(in_chunks):
        gain = np.float32([1, -1, 0.5, -2])
        assert_same_with_gradients(ours, oracle, [kernel, bias, gain, offset])


@FEW
@given(up_to(6, 6), up_to(3, 3, least=0), up_to(9), CPU)
@example((4, 4), (1, 2), 7, "cpu")
@example((3, 3), (2, 3), 7, "native")
def test_time_means_over_a_grid(size, spare, n_times, backend):
    assert_same_with_gradients(
        lambda *args: conv_time_mean.over_grid(*args, backend),
        lambda x, k, bias: nn.relu(plain_conv(x[..., None], k) + bias).mean(1),
        normal((2, n_times, *np.add(size, spare)), (1, *size, 1, 4), 4),
    )


@FEW
@given(up_to(18), up_to(20), CPU)
@example(7, 20, "cpu")
@example(7, 1, "cpu")
@example(4, 20, "cpu")
def test_time_means_over_electrodes(n_taps, n_times, backend):
    def oracle(x, kernel, bias):
        y = plain_conv(x.swapaxes(1, 2)[:, :, None, None], kernel, padding="SAME")
        return nn.relu(y + bias).mean((1, 2, 3))

    assert_same_with_gradients(
        lambda *args: conv_time_mean.over_electrodes(*args, backend),
        oracle,
        normal((2, 3, n_times), (n_taps, 1, 1, 3, 4), 4),
    )


def plain_conv_pool(values, sides, kernel, bias, pool):
    """Each image alone: its pooled values, and their return to the places where they were found."""
    outputs = []
    for i, side in enumerate(sides):
        y = plain_conv(plain(values[:side, :side, i : i + 1]), kernel, padding="SAME") + bias
        window = 1, pool, pool
        pooled = nn.max_pool(y, window, window)
        spread = pooled.repeat(pool, 2).repeat(pool, 3)
        spread = jnp.where(y[:, :, : spread.shape[2], : spread.shape[2]] == spread, spread, 0)
        pairs = (plain(pooled), len(values) // pool), (plain(spread), len(values))
        outputs.append([jnp.pad(v, [(0, n - len(v))] * 2 + [(0, 0)] * 3) for v, n in pairs])
    return [jnp.concatenate(images, 2) for images in zip(*outputs, strict=True)]


def pooled_and_unpooled(x, kernel, bias, pool, backend):
    pooled, places = conv_pool(x, kernel, bias, pool, backend)
    return flat(pooled.values, unpool(pooled, places, pool).values)


KERNELS = st.tuples(st.sampled_from([1, 3, 2, 4]), st.sampled_from([3, 5, 1, 2, 4, 6, 7]))
"""The depth and the side of a kernel on images."""


@FEW
@given(KERNELS, up_to(6), up_to(3), up_to(8, least=0), CPU)
@example((1, 3), 2, 1, 12, "cpu")
@example((3, 5), 3, 3, 11, "cpu")
@example((1, 5), 4, 1, 5, "cpu")
@example((1, 1), 1, 1, 5, "cpu")
@example((1, 7), 2, 1, 5, "cpu")
@example((1, 4), 1, 1, 5, "cpu")
@example((2, 3), 2, 3, 5, "cpu")
@example((1, 3), 5, 1, 6, "cpu")
def test_conv_pool_and_unpool_of_images(size, pool, depth, spare, backend):
    sides = pool + np.array([spare, spare // 2])
    assert_same_with_gradients(
        lambda x, *w: pooled_and_unpooled(Images.cropped(x, sides), *w, pool, backend),
        lambda x, *w: flat(*plain_conv_pool(x, sides, *w, pool)),
        normal((sides[0], sides[0], 2, depth, 3), (*size, size[1], 3, 4), 4),
    )


@FEW
@given(KERNELS, up_to(6), up_to(3), up_to(8, least=0), CPU)
@example((3, 5), 3, 3, 11, "cpu")
@example((1, 7), 5, 1, 6, "cpu")
@example((1, 2), 2, 1, 5, "cpu")
@example((2, 3), 1, 3, 5, "cpu")
def test_conv_pool_of_gadf_factors_is_that_of_their_image(size, pool, depth, spare, backend):
    sides = pool + np.array([spare, spare // 2])
    is_sample = np.arange(sides[0]) < sides[:, None, None, None]

    def ours(cos, sin, *weights):
        factors = GADFFactors(cos * is_sample, sin * is_sample, sides)
        return conv_pool(factors, *weights, pool, backend)[0].values

    def oracle(cos, sin, *weights):
        outer = jnp.einsum("bdci,bdcj->ijbdc", sin, cos)
        return plain_conv_pool(outer - outer.swapaxes(0, 1), sides, *weights, pool)[0]

    factor = 2, depth, 2, sides[0]
    assert_same_with_gradients(ours, oracle, normal(factor, factor, (*size, size[1], 2, 4), 4))


@FEW
@given(up_to(9, 9), up_to(5), up_to(5), up_to(3))
@example((7, 2), 3, 3, 2)
def test_adaptive_pool(sides, depth, n_bins, n_deep):
    def bins(size, n):
        return [slice(i * size // n, int(np.ceil((i + 1) * size / n))) for i in range(n)]

    def oracle(x):
        maxima = [
            x[rows, columns, i, slab].max((0, 1, 2))
            for i, side in enumerate(sides)
            for rows in bins(side, n_bins)
            for columns in bins(side, n_bins)
            for slab in bins(depth, n_deep)
        ]
        return jnp.stack(maxima).reshape(2, -1)

    assert_same_with_gradients(
        lambda x: adaptive_pool(Images.cropped(x, np.array(sides)), n_bins, n_deep)[0],
        oracle,
        normal((max(sides), max(sides), 2, depth, 2)),
    )


@FEW
@given(
    up_to(40, 6, 5),
    up_to(12, 4, 4),
    st.just((1, 1, 1)) | up_to(5, 3, 3),
    st.tuples(*[up_to(3, 3, least=0)] * 3),
    st.sampled_from([16, 1, 3]),
    CPU,
)
@example((1, 1, 1), (1, 1, 1), (3, 1, 1), ((1, 0), (0, 0), (0, 0)), 3, "cpu")  # Reads only zeros.
def test_time_major_conv(sides, size, stride, padding, n_channels, backend):
    n_times, *grid = np.maximum(sides, size - np.sum(padding, 1))
    assert_same_with_gradients(
        lambda x, k: time_major_conv(x, k, stride, padding, backend),
        lambda x, k: plain_conv(x.swapaxes(0, 1), k, stride, padding).swapaxes(0, 1),
        normal((n_times, 2, *grid, n_channels), (*size, n_channels, n_channels + 1)),
    )


@FEW
@given(up_to(9), st.none() | up_to(12), up_to(20, least=0))
@example(3, None, 14)
@example(6, 2, 11)
@example(2, 5, 11)
@example(130, None, 1)  # More places than an int8 can count.
def test_pools(size, stride, spare):
    def oracle(x):
        x = x.swapaxes(0, 1)
        largest = nn.max_pool(x, (size, 1, 1), (size, 1, 1))
        mean = nn.avg_pool(x, (size, 1, 1), (stride or size, 1, 1))
        return flat(largest.swapaxes(0, 1), mean.swapaxes(0, 1))

    (x,) = normal((size + spare, 2, 2, 3, 4))
    x[:6] = 1  # Equals, of which only one may get the gradient.
    x[size - 1, 0] = 9
    assert_same_with_gradients(
        lambda x: flat(time_major.max_pool(x, size), time_major.average_pool(x, size, stride)),
        oracle,
        [x],
    )


@FEW
@given(up_to(30), up_to(60, least=0), CPU)
@example(25, 95, "cpu")
@example(4, 0, "native")
def test_temporal_then_spatial_is_two_convolutions(n_taps, spare, backend):
    def oracle(x, temporal, bias, spatial):
        filtered = plain_conv(x.swapaxes(1, 2)[..., None, None], temporal[:, None, None]) + bias
        return plain_conv(filtered, spatial[None, :, None]).swapaxes(0, 1)

    assert_same_with_gradients(
        lambda *args: temporal_spatial.temporal_then_spatial(*args, backend),
        oracle,
        normal((2, 5, n_taps + spare), (n_taps, 1, 4), 4, (5, 4, 3)),
    )


@FEW
@given(up_to(16), up_to(40), up_to(3), CPU)
@example(8, 40, 2, "cpu")
@example(8, 5, 2, "cpu")
@example(5, 20, 1, "cpu")
@example(1, 6, 3, "cpu")
@example(8, 40, 2, "native")
def test_eegnets_first_block_is_convolution_norm_and_depthwise(n_taps, n_times, depth, backend):
    def ours(x, temporal, spatial, *affine):
        return temporal_spatial.temporal_norm_depthwise(
            x + 1, temporal, batch_norm(*affine), spatial, MASK, backend
        )

    def oracle(x, temporal, spatial, *affine):
        padding = (n_taps // 2,) * 2, (0, 0), (0, 0)
        y = plain_conv(
            x.swapaxes(1, 2)[..., None, None] + 1, temporal[:, None, None], padding=padding
        )
        y = plain_batch_norm(y, *affine)
        return plain_conv(y, spatial[None, :, None], groups=3).swapaxes(0, 1)

    shapes = (3, 4, n_times), (n_taps, 1, 3), (4, 1, 3 * depth), 3, 3
    assert_same_with_gradients(ours, oracle, normal(*shapes))
