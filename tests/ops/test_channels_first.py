"""The ops of MDFNet, SWIM and AADNet against plain forms, at sizes that are not the papers'."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from jaxeeg.ops import normed_dense
from jaxeeg.ops.conv_norm_mean import conv_norm_mean
from jaxeeg.ops.filter_bank import filter_bank
from jaxeeg.ops.inception import Paths, correlations, inception
from jaxeeg.ops.norm import Affine
from tests.ops.oracle import BACKENDS, assert_same_with_gradients, normal, plain_conv

MASK = np.float32([1, 1, 0])


def along_time(x, kernel, bias):
    """A "SAME" convolution of (batch, time, channels)."""
    kernel = kernel.reshape(-1, 1, 1, *kernel.shape[-2:])
    return plain_conv(x[:, :, None, None], kernel, padding="SAME")[:, :, 0, 0] + bias


def plain_norm(x, gain, bias):
    """Batch norm of (batch, time, channels) by the examples that `MASK` keeps."""
    return (x - x[:2].mean((0, 1))) / jnp.sqrt(x[:2].var((0, 1)) + 1e-5) * gain + bias


def norm_of(gain, bias):
    def norm(moments):
        scale = gain / jnp.sqrt(moments.var + 1e-5)
        return Affine(scale, bias - moments.mean * scale)

    return norm


@BACKENDS
def test_conv_norm_mean(backend):
    def ours(x, kernel, bias, gain, shift):
        return conv_norm_mean(x, (kernel, bias), norm_of(gain, shift), MASK, backend)

    def oracle(x, kernel, bias, gain, shift):
        y = along_time((x - x.mean(2, keepdims=True)).swapaxes(1, 2), kernel, bias)
        return jax.nn.relu(plain_norm(y, gain, shift)).mean(1)

    assert_same_with_gradients(ours, oracle, normal((3, 2, 7), (4, 2, 3), 3, 3, 3))


@BACKENDS
def test_inception_with_a_negative_gain_and_a_kernel_longer_than_the_window(backend):
    x, shift, *weights = normal((3, 2, 13), 2, (2, 3), 3, (2, 2), 2, (18, 2, 3), 3, (2, 1), 1)
    direct, narrow, temporal, pooled = zip(weights[::2], weights[1::2], strict=True)

    def ours(gain, shift, paths):
        return inception(x, norm_of(gain, shift), paths, 3, MASK, backend)

    def oracle(gain, shift, paths):
        y, ((first, second),) = plain_norm(x.swapaxes(1, 2), gain, shift), paths.temporal
        maxima = jax.lax.reduce_window(y, -np.inf, jax.lax.max, (1, 3, 1), (1, 1, 1), "SAME")
        features = [
            along_time(y, *paths.pointwise),
            along_time(along_time(y, *first), *second),
            along_time(maxima, *paths.pooled),
        ]
        return jax.nn.relu(jnp.concatenate(features, 2)).swapaxes(1, 2)

    paths = Paths(direct, [(narrow, temporal)], pooled)
    assert_same_with_gradients(ours, oracle, (np.float32([1.5, -0.5]), shift, paths))


def test_correlations_are_pearsons_and_zero_for_a_silent_feature():
    a, b = normal((1, 2, 30), (1, 3, 30))
    expected = np.corrcoef(a[0], b[0])[:2, 2:]
    b[0, 2], expected[:, 2] = 0, 0
    r, pull = jax.vjp(jax.jit(correlations), a + 3, b)
    np.testing.assert_allclose(r[0], expected, atol=1e-5)
    assert all(np.isfinite(gradient).all() for gradient in pull(r))


@BACKENDS
def test_a_stage_equals_one_that_standardises_everything_for_every_layer(backend):
    shapes = (2, 3, 4, 2, 5), (3, 3, 2, 2), 2, (2, 2, 4, 1), 1, (3, 5, 2), 2
    x, *weights = normal(*shapes)
    *layers, transition = zip(weights[::2], weights[1::2], strict=True)

    def oracle(x, layers, transition):
        def norm(v):
            return (v - v.mean((2, 3), keepdims=True)) / jnp.sqrt(
                v.var((2, 3), keepdims=True) + 1e-5
            )

        x = x.transpose(3, 4, 1, 2, 0)
        for kernel, bias in layers:
            y = plain_conv(norm(x), kernel[None], padding="SAME") + bias
            x = jnp.concatenate([x, jax.nn.relu(y)], -1)
        y = plain_conv(jax.nn.relu(norm(x)), transition[0][:, None, None], padding="SAME")
        return (y + transition[1]).transpose(4, 2, 3, 0, 1)

    def ours(x, layers, transition):
        return normed_dense.stage(x, layers, transition, backend)

    assert_same_with_gradients(ours, oracle, (x, layers, transition))


@pytest.mark.parametrize("n_times", [1, 50, 700])
def test_the_bands_are_scipys_of_the_mirrored_window(n_times):
    """At 64 Hz, the third band reaches past the Nyquist frequency and the fourth lies beyond it."""
    x, margin = normal((2, n_times))[0] + 5, 1500
    bands = (1, 4), (8, 13), (20, 47), (40, 47), None
    found = jax.jit(lambda v: filter_bank(v, bands, 64, 5))(x)
    mirrored = np.pad(x, ((0, 0), (margin, margin)), "symmetric")
    for i, (edges, kind) in enumerate([(bands[0], "band"), (bands[1], "band"), (20, "high")]):
        sections = scipy.signal.butter(5, edges, kind, fs=64, output="sos")
        expected = scipy.signal.sosfiltfilt(sections, mirrored)[:, margin:-margin]
        np.testing.assert_allclose(found[:, i], expected, atol=1e-3)
    assert not np.asarray(found)[:, 3:].any()
