"""Each rule of the translation against JAX, and the forms that have none."""

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
import scipy.linalg
import scipy.signal
from jax import lax

from jaxeeg.export import classical, graph, translate
from jaxeeg.export.trace import Unsupported, trace
from jaxeeg.export.verify import run_model

X = np.random.default_rng(0).normal(size=(3, 4, 6)).astype("f")
KERNEL = np.random.default_rng(1).normal(size=(3, 2, 6)).astype("f")


def arithmetic(x):
    size = abs(x) + 0.5
    plain = jnp.tanh, jnp.sin, jnp.cos, jnp.sign, jnp.square, lax.erf, lax.erfc, jnp.expm1
    positive = jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.exp, lax.logistic
    powers = x**3, size**-2, lax.integer_pow(x, 0), size**x, -x / size - x * size
    return [*(f(x) for f in plain), *(f(size) for f in positive), *powers, x.clip(-1, 1)]


def logic(x):
    y = jnp.round(np.float32([0.2, 1, 1, 0, -1, 2]))
    x = (2 * x).astype(int).astype(float)
    return [
        x < y,
        x <= y,
        x > y,
        x >= y,
        x == y,
        jnp.where(x != y, ~(x > 0) | (y > 0), (x > 1) & (y > 0)),
    ]


def shapes(x):
    moved = (
        x.T,
        x[1:, ::2],
        x[::-1, ::-1],
        x[0],
        lax.reshape(x, (8, 3), (1, 0)),
        jnp.tile(x, (2, 1)),
    )
    joined = jnp.stack([x, 2 * x], 1), jnp.vstack([x, np.ones((1, 6))]), lax.stop_gradient(x)
    padded = lax.pad(x, 2.0, [(1, 0, 0), (-1, 2, 0)])
    parts = *jnp.split(x, [1, 4], 1), *jnp.unstack(x)
    return [*moved, *joined, padded, *parts, x.sum(0), x.max(1), x.min()]


def products(x):
    conv = lax.conv_general_dilated(
        x.T[None], KERNEL, (2,), [(3, 1)], None, (2,), ("NTC", "TIO", "NTC"), 2
    )
    return [conv, x @ x.T, KERNEL @ x.T, jnp.einsum("ct,akt->tka", x, KERNEL), x[0] @ x[1]]


def pools(x):
    padding = [(1, 0), (1, 2)]
    return [
        lax.reduce_window(x, -np.inf, lax.max, (2, 3), (1, 2), padding),
        lax.reduce_window(x, 0.0, lax.add, (2, 3), (2, 1), padding),
        lax.reduce_window(x, 0.0, lax.add, (1, 1), (1, 1), "VALID"),
    ]


def gathers(x):
    places = (3 * abs(x)).astype(int)
    return [
        x[np.array([[3, 0], [1, 1]])],
        x[np.array([0, 3]), np.array([5, 2])],
        jnp.take_along_axis(x, places, 0, mode="fill", fill_value=9),
        jnp.take(KERNEL, places, 2, mode="clip"),
    ]


def joined(case):
    return lambda x: jnp.concatenate([part.ravel().astype(float) for part in case(x)])


def translated(fn):
    built = graph.Graph(X.shape[1:])
    return built.model(translate.apply(built, fn, built.input), "y", {})


@pytest.mark.parametrize("case", [arithmetic, logic, shapes, products, pools, gathers])
def test_primitives_give_what_jax_gives_for_any_batch(case):
    model = translated(joined(case))
    onnx.checker.check_model(model, full_check=True)
    found = run_model(model.SerializeToString(), [X[:1], X[1:]])
    np.testing.assert_allclose(found, jax.jit(jax.vmap(joined(case)))(X), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("fn", "reason"),
    [
        (lambda x: jnp.linalg.eigh(x @ x.T)[0], "JAX's eigh"),
        (lambda x: lax.scan(lambda a, b: (a * b, a), x[0], x)[0], "JAX's scan"),
        (lambda x: np.asarray(x), "can't trace it"),
        (lambda x: lax.pad(x, 0.0, [(0, 0, 1), (0, 0, 0)]), "pads between"),
        (lambda x: lax.select_n(x.astype(int), x, -x, 2 * x), "selects among"),
        (lambda x: lax.dynamic_slice(x[0], [x[0, 0].astype(int)], [2]), "gathers slices"),
        (lambda x: lax.conv_transpose(x[None, :, :2], KERNEL, (2,), "SAME"), "transposed"),
        (
            lambda x: lax.reduce_window(x, 0.0, lax.add, (1, 2), (1, 1), "VALID", None, (1, 2)),
            "dilated pool",
        ),
    ],
)
def test_what_has_no_rule_is_refused_with_the_reason(fn, reason):
    with pytest.raises(Unsupported, match=reason):
        translated(fn)


def test_only_what_the_result_needs_of_the_signal_is_translated():
    def fn(x):
        jnp.sort(x)
        return x * jnp.cumsum(KERNEL[0, 0])

    steps, _ = trace(fn, graph.Graph(X.shape[1:]).input)
    assert {step.primitive.name for step in steps} <= {"mul", "broadcast_in_dim"}
    found = run_model(translated(fn).SerializeToString(), [X])
    np.testing.assert_allclose(found, X * KERNEL[0, 0].cumsum(), atol=1e-6)


def test_weights_beyond_a_files_size_are_refused(monkeypatch):
    monkeypatch.setattr(graph, "MAX_BYTES", KERNEL.nbytes - 1)
    with pytest.raises(Unsupported, match="2 GB"):
        translated(lambda x: KERNEL @ x.T)


@pytest.mark.parametrize(("least", "tolerance"), [(1, 1e-10), (1e-6, 1e-8), (1e-11, 1e-4)])
@pytest.mark.slow
def test_the_matrix_logarithm_holds_for_eigenvalues_far_apart(least, tolerance):
    axes = scipy.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    values = 50 * np.geomspace(least, 1, 8)
    with jax.enable_x64(True):
        found = classical.matrix_log((axes * values) @ axes.T)
    np.testing.assert_allclose(found, (axes * np.log(values)) @ axes.T, atol=tolerance)


@pytest.mark.slow
def test_the_filter_bank_is_scipys_over_several_blocks():
    bank = np.stack(
        [scipy.signal.butter(3, b, "band", fs=128, output="sos") for b in [(0.5, 8), (4, 12)]]
    )
    x = 5 + np.random.default_rng(0).normal(size=(3, 401))
    with jax.enable_x64(True):
        found = jax.jit(lambda x: classical.filter_both_ways(bank, x, 100))(x)
    expected = [scipy.signal.sosfiltfilt(sos, x, padtype="even", padlen=100) for sos in bank]
    np.testing.assert_allclose(found, expected, atol=1e-9)
