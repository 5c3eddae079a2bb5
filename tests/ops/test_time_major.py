"""The ops on frames, with their gradients, against plain `lax` and Flax forms."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.ops import temporal_spatial, time_major, time_major_conv
from jaxeeg.ops.cpu import overlap_save
from jaxeeg.ops.cpu.matmul import spread_matmul
from jaxeeg.ops.cpu.xla import static_gather
from jaxeeg.ops.dropout import drop
from jaxeeg.ops.norm import Affine
from jaxeeg.ops.time_major_conv import UNPADDED
from jaxeeg.signal.grid import to_grid
from tests.ops.oracle import BACKENDS, assert_same_with_gradients, normal


def plain_conv(x, kernel, stride=(1, 1, 1), padding=UNPADDED, groups=1):
    """On (batch, time, rows, columns, channels)."""
    numbers = ("NTHWC", "THWIO", "NTHWC")
    return jax.lax.conv_general_dilated(
        x, kernel, stride, padding, dimension_numbers=numbers, feature_group_count=groups
    )


@pytest.mark.parametrize(
    ("shape", "size", "stride", "padding", "in_blocks"),
    [
        ((300, 2, 5, 4, 1), (125, 4, 4, 3), (1, 1, 1), UNPADDED, [(1, "fourier")]),
        ((101, 23, 4, 4, 16), (5, 3, 3, 16), (1, 1, 1), ((2, 2), (1, 1), (1, 1)), [(4, "toom")]),
        ((90, 2, 5, 4, 16), (16, 3, 3, 16), (1, 1, 1), ((3, 0), (1, 1), (0, 0)), [(5, "fourier")]),
        ((41, 2, 1, 1, 200), (4, 1, 1, 200), (1, 1, 1), UNPADDED, [(1, "toom")]),
        ((50, 2, 4, 4, 16), (3, 2, 2, 16), (1, 1, 1), ((1, 1), (0, 1), (0, 1)), [(4, "toom")]),
        ((30, 3, 6, 7, 2), (5, 3, 3, 4), (4, 2, 2), ((0, 0), (0, 1), (0, 0)), []),
        ((20, 3, 4, 6, 2), (3, 2, 2, 4), (2, 2, 2), UNPADDED, []),
        ((9, 3, 3, 3, 2), (3, 2, 2, 4), (2, 1, 1), ((2, 3), (0, 0), (1, 0)), []),
        ((9, 1, 1, 1, 5), (2, 1, 1, 3), (1, 1, 1), UNPADDED, [(1, "toom")]),
        ((9, 1, 1, 1, 2), (2, 1, 1, 30), (1, 1, 1), UNPADDED, []),
    ],
)
def test_frame_conv(shape, size, stride, padding, in_blocks, monkeypatch):
    calls, correlate = [], overlap_save.correlate

    def noted(series, kernel, padding, plan):
        calls.append((series.shape[2], "fourier" if plan.is_fourier else "toom"))
        return correlate(series, kernel, padding, plan)

    monkeypatch.setattr(overlap_save, "correlate", noted)
    assert_same_with_gradients(
        lambda x, k: time_major_conv.time_major_conv(x, k, stride, padding, "cpu"),
        lambda x, k: plain_conv(x.swapaxes(0, 1), k, stride, padding).swapaxes(0, 1),
        normal(shape, (*size[:3], shape[-1], size[3])),
    )
    assert calls == in_blocks


@pytest.mark.parametrize("platform", ["tpu", "default"])
@pytest.mark.parametrize(
    ("shape", "size", "stride", "padding"),
    [
        ((30, 3, 6, 7, 2), (5, 3, 3, 4), (4, 2, 2), ((0, 0), (0, 1), (0, 0))),
        ((20, 3, 4, 6, 2), (3, 2, 2, 4), (2, 2, 2), UNPADDED),
        ((9, 3, 3, 3, 2), (3, 2, 2, 4), (2, 1, 1), ((2, 3), (0, 0), (1, 0))),
    ],
)
def test_frame_conv_on_an_accelerator(shape, size, stride, padding, platform, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **on: on[platform](*args))
    assert_same_with_gradients(
        lambda x, k: time_major_conv.time_major_conv(x, k, stride, padding, "native"),
        lambda x, k: plain_conv(x.swapaxes(0, 1), k, stride, padding).swapaxes(0, 1),
        normal(shape, (*size[:3], shape[-1], size[3])),
    )


def test_take_repeats_drops_and_pads_as_a_matrix_of_ones_does():
    index = np.array([3, -1, 0, 3, 3, -2, 1])
    ones = np.equal.outer(index, np.arange(5)).astype(np.float32)
    assert_same_with_gradients(
        lambda x: static_gather(x, index), lambda x: ones @ x, normal((5, 4))
    )


def test_many_small_products_spread_over_ops_are_one_einsum():
    args = normal((50, 300, 64), (50, 64, 64))
    assert "concatenate" in str(jax.make_jaxpr(spread_matmul)(*args))
    assert_same_with_gradients(spread_matmul, lambda x, k: jnp.einsum("qnc,qoc->qno", x, k), args)


@BACKENDS
def test_frame_conv_of_electrodes_is_that_of_their_grid(backend):
    cells = ((2, -1, 0), (-1, 3, -1), (1, -1, -1))
    assert_same_with_gradients(
        lambda x, k: time_major_conv.time_major_conv(
            time_major.as_frames(x), k, (1, 1, 1), UNPADDED, backend, cells
        ),
        lambda x, k: plain_conv(to_grid(x, cells)[..., None], k).swapaxes(0, 1),
        normal((2, 4, 12), (3, 2, 2, 1, 5)),
    )


@pytest.mark.parametrize(
    ("ours", "plain", "size", "stride"),
    [
        (lambda x: time_major.max_pool(x, 3), nn.max_pool, 3, 3),
        (lambda x: time_major.average_pool(x, 4), nn.avg_pool, 4, 4),
        (lambda x: time_major.average_pool(x, 6, stride=2), nn.avg_pool, 6, 2),
    ],
)
def test_pools(ours, plain, size, stride):
    def oracle(x):
        return plain(x.swapaxes(0, 1), (size, 1, 1), (stride, 1, 1)).swapaxes(0, 1)

    (x,) = normal((17, 2, 2, 3, 4))
    x[:6] = 1  # Equals, of which only one may get the gradient.
    assert_same_with_gradients(ours, oracle, [x])


def test_moments_leave_padding_out():
    (x,) = normal((7, 4, 2, 3, 5))
    moments = time_major.frame_moments(x + 1, jnp.array([1.0, 0, 1, 0]))
    kept = x[:, ::2].reshape(-1, 5) + 1
    np.testing.assert_allclose(moments.mean, kept.mean(0), atol=1e-5)
    np.testing.assert_allclose(moments.var, kept.var(0), atol=1e-5)
    assert moments.n_values == len(kept)


@BACKENDS
def test_temporal_then_spatial_is_two_convolutions(backend):
    def oracle(x, temporal, bias, spatial):
        filtered = plain_conv(x.swapaxes(1, 2)[..., None, None], temporal[:, None, None]) + bias
        return plain_conv(filtered, spatial[None, :, None]).swapaxes(0, 1)

    assert_same_with_gradients(
        lambda *args: temporal_spatial.temporal_then_spatial(*args, backend),
        oracle,
        normal((2, 5, 120), (25, 1, 4), (4,), (5, 4, 3)),
    )


@BACKENDS
@pytest.mark.parametrize("n_times", [5, 31, 40])
def test_eegnets_first_block_is_convolution_batch_norm_and_depthwise_convolution(backend, n_times):
    def ours(x, temporal, spatial, shift):
        def norm(moments):
            scale = jax.lax.rsqrt(moments.var + 1e-3)
            return Affine(scale, shift - moments.mean * scale)

        mask = jnp.array([1.0, 1, 0])
        return temporal_spatial.temporal_norm_depthwise(
            x + 1, temporal, norm, spatial, mask, backend
        )[:, :2]

    def oracle(x, temporal, spatial, shift):
        x = x[:2].swapaxes(1, 2)[..., None, None] + 1
        y = plain_conv(x, temporal[:, None, None], padding=((4, 4), (0, 0), (0, 0)))
        y = jax.nn.standardize(y, (0, 1, 2, 3), epsilon=1e-3) + shift
        return plain_conv(y, spatial[None, :, None], groups=3).swapaxes(0, 1)

    assert_same_with_gradients(ours, oracle, normal((3, 4, n_times), (8, 1, 3), (4, 1, 6), (3,)))


@pytest.mark.parametrize("rate", [0.25, 0.5])
def test_dropout_is_unbiased_and_independent_across_places_and_keys(rate):
    x = jnp.ones((100, 8, 2, 2, 64))
    a, b = (np.asarray(drop(x, rate, jax.random.key(seed))) for seed in (0, 1))
    assert set(np.unique(a)) == {0, np.float32(1 / (1 - rate))}
    assert a.mean() == pytest.approx(1, abs=0.01)
    for other in (b, *(np.roll(a, 1, axis) for axis in range(5))):
        assert abs(np.corrcoef(a.ravel(), other.ravel())[0, 1]) < 0.015
    np.testing.assert_array_equal(drop(x[:, :3], rate, jax.random.key(0)), a[:, :3])
