"""The models of Xu et al., and the covariance baselines."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from experiments.kul_densenet import EXPERIMENT
from jaxeeg.analysis.model_cost import n_parameters
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.models.choice import build
from jaxeeg.models.registry import Context

CONTEXT = Context(KUL.cap, EXPERIMENT.preparation)


def shapes(network, n_times):
    return jax.eval_shape(partial(network.init, n_channels=64, n_times=n_times), jax.random.key(0))


def test_densenet_has_the_authors_size():
    network = build("densenet3d", CONTEXT)
    assert n_parameters(network, 64, 128) == 754_826
    assert n_parameters(network.pretrain_network, 64, 1) == 753_674


def test_an_inflated_network_equals_its_twin_on_a_constant_signal():
    network = build("densenet3d", CONTEXT)
    rng = np.random.default_rng(0)

    def random(path, leaf):
        if path[-1].key in ("scale", "var"):
            return rng.uniform(0.5, 1.5, leaf.shape).astype(np.float32)
        return rng.normal(0, 0.05, leaf.shape).astype(np.float32)

    twin = jax.tree.map_with_path(random, shapes(network.pretrain_network, 1))
    x, mask = rng.standard_normal((2, 64, 1), np.float32), jnp.ones(2)
    flat, _ = jax.jit(network.pretrain_network.apply, static_argnums=3)(twin, x, mask, False)
    inflated = network.inflate(twin)
    deep, _ = jax.jit(network.apply, static_argnums=3)(inflated, x.repeat(81, 2), mask, False)
    assert np.ptp(flat, axis=0).max() > 1e-3
    np.testing.assert_allclose(deep, flat, atol=1e-4)
    assert twin["params"]["stem"]["conv"]["kernel"].shape[0] == 1


def test_weights_start_as_in_pytorch():
    variables = build("cnn_baseline", CONTEXT).init(jax.random.key(0), 64, 128)
    kernel, bound = variables["params"]["conv"]["kernel"], (17 * 64) ** -0.5
    assert 0.99 * bound < np.abs(kernel).max() <= bound
    assert kernel.std() == pytest.approx(bound / 3**0.5, rel=0.03)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("csp", lambda: (CSP(6), LinearDiscriminantAnalysis())),
        ("riemann", lambda: (TangentSpace(), LogisticRegression(max_iter=1000))),
    ],
)
def test_classical_variables_predict_as_the_pipeline_does(name, steps, n_classes):
    rng = np.random.default_rng(0)
    y = np.arange(90) % n_classes
    x = rng.standard_normal((90, 8, 64))
    x[np.arange(90), y] *= 1.4
    model = build(name, CONTEXT)
    variables = model.fit(model.features(x[:60]), y[:60])
    scores = softmax(model.logits(variables, model.features(x[60:])), axis=1)
    pipeline = make_pipeline(Covariances("lwf"), *steps()).fit(x[:60], y[:60])
    np.testing.assert_allclose(scores, pipeline.predict_proba(x[60:]), atol=1e-3)
    assert (scores.argmax(1) == y[60:]).mean() > 0.8
