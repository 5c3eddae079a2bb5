"""Each C++ kernel, in each instruction set that the machine has, against its plain `lax` form.

After changing a kernel, draw more examples: ``OPS_EXAMPLES=50 pytest``. This file needs only JAX,
Flax and Hypothesis, so it also runs with ``--noconftest`` under a sanitizer or an emulator.
"""

import hashlib
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

from jaxeeg.ops.kernels import library
from jaxeeg.ops.kernels.call import Pass, kernel_p
from jaxeeg.ops.kernels.direct import Conv, ConvReluMean, NormRelu, Stem, filled
from jaxeeg.ops.kernels.trunk import Layer, Trunk
from tests.ops.oracle import normal, quick_compiler, skip_without_kernels

setup_module = skip_without_kernels
FEW = settings(
    max_examples=int(os.environ.get("OPS_EXAMPLES", 2)),
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
MASK = np.float32([1, 0, 1, 1, 0])
WIDTH = st.integers(1, 40)
SAME = (0, 0), (1, 1), (1, 1)


def up_to(*largest, least=1):
    return st.tuples(*(st.integers(least, n) for n in largest))


def with_gradients(fn, weights, data):
    """The outputs, and the gradients of a random projection of them, as a list of arrays."""

    def run(weights, data):
        outputs, pull = jax.vjp(fn, weights, data)
        return outputs, pull(tuple(normal(*(y.shape for y in outputs))))

    compiled = jax.jit(run, compiler_options=quick_compiler())
    return jax.tree.leaves(jax.device_get(compiled(tuple(weights), tuple(data))))


def in_each_instruction_set():
    for name in library.available():
        with mock.patch.dict(os.environ, JAXEEG_KERNELS=name):
            yield name


def assert_close(found, expected, name=""):
    for i, (a, b) in enumerate(zip(found, expected, strict=True)):
        assert a.shape == b.shape
        assert np.linalg.norm(a - b) <= 1e-4 * np.linalg.norm(b) + 1e-4, (name, i)


def assert_matches_plain(kernel, weights, data, mask=MASK):
    expected = with_gradients(lambda *x: kernel.plain(mask, *x)[kernel.n_saved :], weights, data)
    for name in in_each_instruction_set():
        assert_close(with_gradients(lambda *x: kernel(*x, mask), weights, data), expected, name)


def trunk_case(layers, grid, n_times, n_channels, frozen=False, n_examples=5):
    """A trunk with its weights and data. About half of the gains are negative."""
    rng = np.random.default_rng(0)
    widths, pieces = [n_channels, *(layer.n_out for layer in layers)], []
    n_ins = [sum(widths[i] for i in layer.reads) for layer in layers]
    for layer, n_in in zip(layers, n_ins, strict=True):
        fan_in = layer.side**2 * n_in
        kernel = rng.normal(0, fan_in**-0.5, fan_in * layer.n_out)
        gain = rng.choice([-1, 1], n_in) * rng.uniform(0.5, 1.5, n_in)
        pieces += [rng.normal(0, 0.1, layer.n_out), kernel, rng.uniform(0, 0.5, n_in), gain]

    def statistics(n):
        return np.float32([rng.normal(0, 0.3, n), rng.uniform(0.5, 1.5, n)])

    weights = np.float32(np.concatenate(pieces)), statistics(sum(n_ins))
    x = rng.standard_normal((*grid, n_examples, n_times, n_channels), np.float32)
    return Trunk(tuple(layers), frozen), weights, (x, statistics(n_channels))


def direct_case(kind, grid, n_times, size, channels, stride=(1, 1, 1), padding=SAME, n_examples=5):
    """A direct convolution with its weights and data. Every fifth cell is empty."""
    cells = filled(grid)
    kernel = kind.on_grid(np.where(cells % 5 == 4, -1, cells), n_times, size, stride, padding)
    shape = prod(size[1:]), size[0], *channels
    weights, bias, x = normal(shape, channels[1], (n_times, n_examples, prod(grid), channels[0]))
    weights /= prod(shape[:-1]) ** 0.5
    return kernel, (weights,) if kind is Conv else (weights, bias), (x,)


def small_cases(n_examples=5):
    """One case for each kernel, with enough frames for several tasks."""
    layers = Layer((0,), 3, 9), Layer((0, 1), 1, 4, (3, 2, 2), 2)
    cases = [trunk_case(layers, (2, 3), 70, 35, n_examples=n_examples)]
    for kind in Conv, ConvReluMean, Stem:
        cases.append(direct_case(kind, (3, 4), 70, (2, 3, 3), (2, 5), n_examples=n_examples))
    scale, shift, x = normal(5, 5, (9000, 5))
    return [*cases, (NormRelu(), (scale, shift), (x,))]


EACH_KERNEL = pytest.mark.parametrize("case", small_cases(), ids=lambda case: case[0].NAME)


@FEW
@given(up_to(6, 6), st.integers(1, 12), st.tuples(WIDTH, WIDTH, WIDTH), st.booleans())
@example((5, 6), 61, (33, 17, 32), False)
@example((6, 4), 1, (8, 70, 3), True)
@example((1, 2), 3, (1, 1, 1), False)
@example((3, 5), 2, (16, 5, 7), True)
def test_dense_layers(grid, n_times, widths, frozen):
    layers = Layer((0,), 3, widths[1]), Layer((0, 1), 3, widths[2])
    assert_matches_plain(*trunk_case(layers, grid, n_times, widths[0], frozen))


@FEW
@given(up_to(8, 3, 3), st.integers(1, 9), up_to(20, 6, 6, least=0), WIDTH, st.booleans())
@example((7, 2, 2), 3, (31, 3, 4), 35, False)
@example((2, 2, 2), 5, (9, 7, 0), 16, True)
def test_a_bottleneck_and_a_transition(window, stride, spare, width, frozen):
    n_times, *grid = map(int, np.add(window, spare))
    layers = Layer((0,), 1, 11), Layer((1, 0), 1, width, window, stride)
    assert_matches_plain(*trunk_case(layers, grid, n_times, width, frozen))


def test_a_single_value_is_normalised_by_the_running_statistics():
    case = trunk_case([Layer((0,), 1, 3), Layer((0, 1), 1, 2)], (1, 1), 1, 4, n_examples=2)
    assert_matches_plain(*case, mask=np.float32([1, 0]))


@FEW
@given(
    up_to(5, 3, 3),
    up_to(4, 2, 2),
    st.tuples(*[up_to(2, 2, least=0)] * 3),
    up_to(30, 3, 3, least=0),
    st.tuples(WIDTH, WIDTH),
)
@example((5, 3, 3), (1, 1, 1), ((2, 2), (1, 1), (1, 1)), (25, 1, 1), (16, 16))
@example((3, 2, 2), (2, 2, 2), ((0, 0), (0, 1), (0, 0)), (8, 3, 2), (19, 35))
def test_direct_convolution(size, stride, padding, spare, channels):
    n_times, *grid = map(int, np.add(size, spare))
    assert_matches_plain(*direct_case(Conv, grid, n_times, size, channels, stride, padding))


@FEW
@given(up_to(6, 6, least=3), st.integers(1, 5), st.integers(1, 3), st.tuples(WIDTH, WIDTH))
@example((4, 4), 5, 1, (16, 16))
@example((6, 3), 2, 3, (3, 21))
def test_convolution_as_a_tile(grid, n_taps, stride, channels):
    size, padding = (n_taps, 3, 3), ((2, 1), *SAME[1:])
    kernel = Conv.on_grid(filled(grid), 37, size, (stride, 1, 1), padding)
    assert kernel.is_tile
    assert_matches_plain(kernel, *direct_case(Conv, grid, 37, size, channels)[1:])


@FEW
@given(up_to(7, 7), st.integers(0, 30), st.integers(1, 4), WIDTH)
@example((10, 11), 13, 3, 64)
@example((1, 1), 0, 1, 5)
def test_stem(grid, spare, n_taps, width):
    assert_matches_plain(*direct_case(Stem, grid, n_taps + spare, (n_taps, 3, 3), (1, width)))


@FEW
@given(up_to(5, 5), st.integers(1, 60), WIDTH)
@example((4, 5), 50, 20)
def test_convolution_relu_and_mean(grid, n_times, width):
    assert_matches_plain(*direct_case(ConvReluMean, grid, n_times, (1, 3, 3), (1, width)))


@FEW
@given(st.integers(1, 5000), WIDTH)
@example(4200, 35)
def test_norm_and_relu(n_rows, width):
    scale, shift, x = normal(width, width, (n_rows, width))
    assert_matches_plain(NormRelu(), (scale, shift), (x,))


@pytest.mark.parametrize("n_real", [0, 4])
@pytest.mark.parametrize("case", small_cases()[:4], ids=lambda case: case[0].NAME)
def test_padding_is_skipped_without_changing_the_real_examples(case, n_real):
    kernel, weights, data = case
    is_real = np.arange(len(MASK)) < n_real
    batch_axis = {"conv": 1, "conv_relu_mean": 0}.get(kernel.NAME, 2)

    def run(count, weights, data):
        y, *others = kernel(weights, data, MASK * is_real, count)
        y = jnp.moveaxis(y, batch_axis, -1)
        return y * is_real if count is None else y, *others

    expected = with_gradients(lambda *x: run(None, *x), weights, data)
    assert_close(with_gradients(lambda *x: run(np.int32(n_real), *x), weights, data), expected)


@EACH_KERNEL
def test_nan_in_gives_nan_out(case):
    kernel, weights, (x, *others) = case
    poisoned = x.copy()
    poisoned.flat[0] = np.nan
    for name in in_each_instruction_set():
        y, *_ = kernel(weights, (poisoned, *others), MASK)
        assert np.isnan(y).any(), name
        y, *_ = kernel((weights[0] * np.nan, *weights[1:]), (x, *others), MASK)
        assert np.isnan(y).all(), name


@EACH_KERNEL
@pytest.mark.parametrize("is_backward", [False, True])
def test_a_wrong_shape_or_dtype_of_any_argument_is_an_error(case, is_backward):
    kernel, weights, data = case
    forward = Pass(kernel, library.instruction_set(), len(weights), len(data))
    one, arguments = forward, [MASK, np.int32(len(MASK)), *weights, *data]
    if is_backward:
        outputs = kernel_p.bind(*arguments, one=forward)
        one = forward._replace(is_backward=True, has_data_gradient=True)
        arguments += [*outputs, *outputs[kernel.n_saved :]]
    results = [jax.ShapeDtypeStruct(shape, np.float32) for shape in one.shapes(arguments)]

    def call(arguments, results=results):
        attributes = {"kernel": kernel.NAME, "sizes": np.array(kernel.sizes(), np.int64)}
        run = jax.ffi.ffi_call(library.target(one.instruction_set), results)
        jax.block_until_ready(run(*arguments, **attributes, is_backward=is_backward))

    call(arguments)
    wrong = [
        [*arguments[:i], x[..., :-1], *arguments[i + 1 :]]
        for i, x in enumerate(arguments)
        if x.ndim
    ]
    wrong += [[MASK, np.int32(6), *arguments[2:]], [np.int32(MASK), *arguments[1:]]]
    for some in [*wrong, arguments[:-1], [*arguments, MASK]]:
        with pytest.raises((RuntimeError, ValueError), match=f"jaxeeg's kernel {kernel.NAME}"):
            call(some)
    with pytest.raises((RuntimeError, ValueError), match=r"has shape \(1\) and must have"):
        call(arguments, [jax.ShapeDtypeStruct((1,), np.float32), *results[1:]])


def test_sizes_that_point_outside_the_arrays_are_errors():
    conv, *of_conv = direct_case(Conv, (2, 2), 3, (1, 3, 3), (1, 2))
    for kernel, weights, data in [
        (replace(conv, reads=((0, 4, 0),)), *of_conv),
        (replace(conv, reads=((0, 0, 9),)), *of_conv),
        trunk_case([Layer((0,), 3, 2)], (7, 2), 1, 2),
        trunk_case([Layer((0,), 2, 2)], (2, 2), 1, 2),
    ]:
        with pytest.raises((RuntimeError, ValueError), match="jaxeeg's kernel"):
            jax.block_until_ready(kernel(weights, data, MASK))


def digest_of_all_kernels():
    digest, mask = hashlib.sha256(), np.ones(9, np.float32)
    for kernel, weights, data in small_cases(len(mask)):
        for array in with_gradients(partial(kernel, mask=mask), weights, data):
            digest.update(array.tobytes())
    return digest.hexdigest()


def test_the_number_of_threads_changes_no_bit():
    code = f"import {__name__} as tests; print(tests.digest_of_all_kernels())"
    for n_threads in "1", "7":
        env = {**os.environ, "PJRT_NPROC": n_threads, "JAX_PLATFORMS": "cpu"}
        root = Path(__file__).parents[2]
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env=env, cwd=root, text=True
        )
        assert printed.strip() == digest_of_all_kernels()
