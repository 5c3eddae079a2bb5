"""The ops on frames, with their gradients, against plain `lax` and Flax forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeeg.errors import InputError
from jaxeeg.ops import temporal_spatial, time_major, time_major_conv
from jaxeeg.ops.cpu import overlap_save
from jaxeeg.ops.cpu.matmul import spread_matmul
from jaxeeg.ops.cpu.xla import static_gather
from jaxeeg.ops.dropout import drop
from jaxeeg.ops.time_major_conv import UNPADDED
from jaxeeg.signal.grid import to_grid
from tests.ops.oracle import BACKENDS, assert_same_with_gradients, normal, plain_conv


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


def test_static_gather_repeats_drops_and_pads_as_a_matrix_of_ones_does():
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


@BACKENDS
def test_an_unpadded_kernel_longer_than_the_window_is_refused(backend):
    args = normal((2, 3, 5), (6, 1, 4), 4, (3, 4, 2))
    with pytest.raises(InputError, match=r"6 taps .* 5 samples"):
        temporal_spatial.temporal_then_spatial(*args, backend)


def test_moments_leave_padding_out():
    (x,) = normal((7, 4, 2, 3, 5))
    moments = time_major.frame_moments(x + 1, jnp.array([1.0, 0, 1, 0]))
    kept = x[:, ::2].reshape(-1, 5) + 1
    np.testing.assert_allclose(moments.mean, kept.mean(0), atol=1e-5)
    np.testing.assert_allclose(moments.var, kept.var(0), atol=1e-5)
    assert moments.n_values == len(kept)


@pytest.mark.parametrize("rate", [0.25, 0.5])
def test_dropout_is_unbiased_and_independent_across_places_and_keys(rate):
    x = jnp.ones((100, 8, 2, 2, 64))
    a, b = (np.asarray(drop(x, rate, jax.random.key(seed))) for seed in (0, 1))
    assert set(np.unique(a)) == {0, np.float32(1 / (1 - rate))}
    assert a.mean() == pytest.approx(1, abs=0.01)
    for other in (b, *(np.roll(a, 1, axis) for axis in range(5))):
        assert abs(np.corrcoef(a.ravel(), other.ravel())[0, 1]) < 0.015
    np.testing.assert_array_equal(drop(x[:, :3], rate, jax.random.key(0)), a[:, :3])
