"""The networks on GADF images, and the regressors beside them."""

import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
import xgboost
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from experiments.phyaat_gadf import EXPERIMENT
from jaxeeg import InputError
from jaxeeg.models import trees
from jaxeeg.models.choice import build
from jaxeeg.models.registry import Context
from jaxeeg.signal.cap import Cap
from jaxeeg.training.classical import fit_classical

CONTEXT = Context(Cap.standard(["F3", "F4", "O1"]), EXPERIMENT.preparation)


def random_variables(network, n_times):
    """At a scale that keeps the input's effect alive through the layers."""
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(partial(network.init, n_channels=3, n_times=n_times), jax.random.key(0))
    return jax.tree.map(
        lambda s: rng.normal(0, np.prod(s.shape[:-1] or 200) ** -0.5 * 1.4, s.shape).astype("f"),
        shapes,
    )


@pytest.mark.parametrize("backend", ["cpu", pytest.param("native", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["gadf_cnn2d", "gadf_cnn3d", "gadf_ae_forest"])
def test_a_segment_gives_the_same_alone_and_padded_in_a_mixed_batch(name, backend):
    network = build(name, replace(CONTEXT, backend=backend), downsample=2)
    variables, lengths = random_variables(network, 96), np.array([96, 65, 80])
    x = np.random.default_rng(1).standard_normal((3, 3, 96), np.float32)
    x[1, :, 65:] = 1e3  # The next trial's samples.

    @jax.jit
    def outputs(variables, x, metadata):
        return network.apply(variables, x, np.ones(len(x), "f"), False, None, metadata)[0]

    together = outputs(variables, x, {"length": lengths})
    alone = outputs(variables, x[1:2, :, :65], {})
    np.testing.assert_allclose(together[1], alone[0], rtol=1e-4, atol=1e-3)
    assert np.abs(together[0] - together[1]).max() > 0.1


@pytest.fixture
def codes():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((120, 6), np.float32).round(1)  # Some fall on a threshold.
    return x, 50 + 20 * x[:, 0] + rng.normal(0, 5, 120).astype("f")


@pytest.mark.parametrize("name", ["forest", "xgboost", "svm"])
def test_a_regressors_arrays_predict_as_its_library_does(name, codes):
    x, y = codes
    if name == "forest":
        model, setting = trees.forest(), {"max_features": "sqrt", "min_samples_leaf": 5}
        theirs = RandomForestRegressor(random_state=0, **setting)
    elif name == "xgboost":
        model, setting = trees.boosted_trees(), {"max_depth": 4, "learning_rate": 0.1}
        theirs = xgboost.XGBRegressor(**setting)
    else:
        model, setting = build("svm", CONTEXT), {"C": 10, "width": 1}
        theirs = make_pipeline(StandardScaler(), SVR(C=10))
    ours = model.logits(model.fit(x[:80], y[:80], **setting), x[80:])
    np.testing.assert_allclose(ours[:, 0], theirs.fit(x[:80], y[:80]).predict(x[80:]), atol=1e-2)


def test_the_grid_is_searched_on_validation_data_and_then_refitted_on_both(codes):
    x, y = codes
    model = build("svm", CONTEXT)
    fitted = fit_classical(model, lambda: x[:90], {"score": y[:90]}, 60, lambda: x[90:])

    def svr(C, width):
        return make_pipeline(StandardScaler(), SVR(C=C, gamma=1 / (6 * width)))

    settings = [{"C": C, "width": width} for C in (1, 10, 100) for width in (1, 10)]
    best = max(settings, key=lambda s: svr(**s).fit(x[:60], y[:60]).score(x[60:90], y[60:90]))
    assert best != settings[0] and len(fitted.history) == 6
    expected = svr(**best).fit(x[:90], y[:90]).predict(x[90:])
    np.testing.assert_allclose(fitted.logits[:, 0], expected, atol=1e-2)


def test_the_constant_is_the_training_median():
    model, x = build("constant", CONTEXT), np.ones((3, 1))
    assert model.logits(model.fit(x, np.array([0, 10, 100])), x).ravel().tolist() == [10] * 3


def test_a_missing_xgboost_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(InputError, match=r"\.\[xgboost\]"):
        build("gadf_ae_xgboost", CONTEXT)
