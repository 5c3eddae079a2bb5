"""Networks with their fields set, NNX modules and scikit-learn pipelines, from end to end."""

import json
import shutil
import subprocess
import sys

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC, SVR

import jaxeeg
from jaxeeg import EEGClassifier, InputError, cross_validate
from jaxeeg.models import CNN3D
from tests import recordings
from tests.helpers import ROOT, records, rows

NAMES = ["Fz", "C3", "C4", "Pz"]
Y = np.arange(40) % 2
X = np.random.default_rng(0).normal(size=(40, 4, 32)) * (1 + 2 * np.eye(4)[Y, :, None])
POWER = FunctionTransformer(np.std, kw_args={"axis": -1})
QUICK = {"sfreq": 32, "folds": 2, "report": False}
RECIPE = {"epochs": 20, "learning_rate": 0.05, "batch_size": 8}


def mean(results, metric="accuracy", **where):
    chosen = (row for row in results if {"metric": metric, **where}.items() <= row.items())
    return np.mean([row["value"] for row in chosen])


class Power(nnx.Module):
    def __init__(self, seed=0):
        rngs = nnx.Rngs(seed)
        self.layers = nnx.Sequential(
            nnx.BatchNorm(4, momentum=0.8, rngs=rngs),
            nnx.Dropout(0.1, rngs=rngs),
            nnx.Linear(4, 2, rngs=rngs),
        )

    def __call__(self, x):
        return self.layers(x.std(-1))


def test_a_network_with_fields_set_is_fitted_stored_and_loaded_without_its_code(tmp_path):
    model = CNN3D(ch_names=NAMES, n_filters=4, kernel_size=2, grid_shape=(3, 3))
    assert mean(cross_validate({"small": model}, X, Y, out=tmp_path, **QUICK, **RECIPE)) > 0.85
    fold = tmp_path / "checkpoints/small-1s-trial-1-seed0-fold0"
    kernel = jaxeeg.load(fold)._variables["params"]["conv"]["kernel"]
    assert kernel.shape == (1, 2, 2, 1, 4)
    with pytest.raises(InputError, match=r"different fields\.small"):
        cross_validate({"small": model}, X, Y, out=tmp_path, set={"n_hidden": 3}, **QUICK, **RECIPE)
    assert EEGClassifier(model, **RECIPE).fit(X, Y).score(X, Y) > 0.85


def test_set_reaches_a_field_from_the_command_line_and_the_decoder_keeps_it(own, tmp_path):
    flags = "--model csp --set n_filters=2 --set csp.n_filters=4 --out"
    assert recordings.jaxeeg("train", own / "manifest.csv", flags, tmp_path / "a") == 0
    assert jaxeeg.load(tmp_path / "a")._variables["filters"].shape == (4, 12)
    assert json.loads((tmp_path / "a/decoder.json").read_text())["layers"]["n_filters"] == 4


def test_a_decoder_from_before_a_field_existed_opens_and_one_from_after_says_so(own, tmp_path):
    header = shutil.copytree(own / "decoder", tmp_path / "copy") / "decoder.json"
    stored, expected = json.loads(header.read_text()), jaxeeg.load(own / "decoder")
    header.write_text(json.dumps(stored | {"layers": {}}))
    assert jaxeeg.load(header).predict(own / "s0.fif") == expected.predict(own / "s0.fif")
    header.write_text(json.dumps(stored | {"layers": {"later": 1}}))
    with pytest.raises(InputError, match=r"unknown field, 'later'\. Upgrade"):
        jaxeeg.load(header)


def test_an_nnx_module_learns_and_is_left_as_it_was(tmp_path):
    model = Power()
    before = np.array(model.layers.layers[2].kernel[...])
    results = cross_validate(model, X, Y, out=tmp_path, devices=2, **QUICK, **RECIPE)
    assert mean(results) > 0.85
    decoder = jaxeeg.load(tmp_path / "checkpoints/power-1s-trial-1-seed0-fold0", Power())
    assert np.abs(decoder._variables["batch_stats"]["layers-layers-0-mean"]).min() > 0.1
    assert cross_validate(Power(), X, Y, out=tmp_path, **QUICK, **RECIPE) == results
    with pytest.raises(InputError, match=r"different modules\.power"):
        cross_validate(Power(seed=1), X, Y, out=tmp_path, **QUICK, **RECIPE)

    fitted = EEGClassifier(model, **RECIPE).fit(X, Y)
    assert fitted.score(X, Y) > 0.85
    np.testing.assert_array_equal(fitted.predict_proba(X), fitted.predict_proba(X))
    np.testing.assert_array_equal(model.layers.layers[2].kernel[...], before)


def test_pipelines_get_the_same_folds_and_audit_as_any_model(tmp_path, capsys):
    models = {
        "riemann": "riemann",
        "theirs": make_pipeline(Covariances("lwf"), TangentSpace(), LogisticRegression()),
        "margins": make_pipeline(POWER, SVC()),
        "forest": make_pipeline(POWER, RandomForestClassifier(5)),
    }
    results = cross_validate(models, X, Y, out=tmp_path, audit=True, **QUICK)
    assert all(mean(results, model=name) > 0.9 for name in models)
    assert capsys.readouterr().out.count("No leak found") == len(models)
    table = rows(tmp_path / "predictions.csv")
    ours, theirs = ([float(r["score_1"]) for r in table if r["model"] == m] for m in [*models][:2])
    np.testing.assert_allclose(theirs, ours, atol=1e-3)
    assert cross_validate(models, X, Y, out=tmp_path, **QUICK) == results
    with pytest.raises(InputError, match=r"different modules\.margins"):
        cross_validate(models, X, Y, out=tmp_path, set={"svc__C": 2}, **QUICK)


def test_a_regressor_is_fitted_to_the_scores_on_their_own_scale():
    """With an epsilon of 1, scores from 0 to 100 would be fitted far more closely."""
    loose, tight = (make_pipeline(POWER, SVR(epsilon=epsilon, C=100)) for epsilon in (1, 0.01))
    results = cross_validate({"loose": loose, "tight": tight}, X, Y, **QUICK)
    assert mean(results, "mae", model="loose") == pytest.approx(0.5)
    assert mean(results, "mae", model="tight") < 0.15


@pytest.mark.parametrize("name", ["StimulusNet", "Constant", "ERP_Net"])
def test_a_modules_name_decides_nothing(own, name, capsys):
    def call(self, x):
        return nn.Dense(2)(jnp.std(x, -1))

    module = type(name, (nn.Module,), {"__call__": nn.compact(call)})()
    assert cross_validate(module, own / "manifest.csv", dry_run=True) == []
    said = capsys.readouterr().out
    assert "Labels: left (12 trials)" in said and "Window: 2 s" in said
    assert "\nconstant-" not in said


@pytest.mark.parametrize(
    ("flag", "value", "saying"),
    [
        ("batch_norm", "frozen", "one of freeze, track"),
        ("ops", "tpu", "one of auto, cpu, native"),
        ("precision", "float16", "one of float32, bfloat16"),
        ("task", "score", "one of classes, scores"),
        ("learning_rate", [0.1, 0.01], "a number"),
        ("augment", "flip", "any number of values, each one of mirror"),
        ("epochs", 2.5, "a whole number"),
        ("audit", "no", "true or false"),
    ],
)
def test_flags_from_python_are_checked(flag, value, saying):
    with pytest.raises(InputError, match=f"{flag} must be {saying}"):
        cross_validate("eegnet", X, Y, sfreq=32, **{flag: value})


def test_an_estimators_learning_rate_must_be_one_number():
    with pytest.raises(InputError, match="learning_rate must be a number"):
        EEGClassifier(learning_rate=[0.1, 0.01]).fit(X, Y)


@pytest.mark.parametrize("verbose", [False, True])
def test_a_failed_folds_traceback_is_kept_and_verbose_prints_it(tmp_path, capsys, verbose):
    def broken(x):
        raise ZeroDivisionError("no features")

    models = ["csp", make_pipeline(FunctionTransformer(broken), SVC())]
    cross_validate(models, X, Y, out=tmp_path, verbose=verbose, **QUICK)
    record = records(tmp_path)["functiontransformer_svc-1s-trial-1-seed0-fold0"]
    assert (
        record["error"] == "ZeroDivisionError: no features" and "in broken" in record["traceback"]
    )
    assert ("in broken" in capsys.readouterr().out) == verbose


@pytest.mark.slow
def test_a_users_module_gets_virtual_devices_in_a_fresh_process():
    script = """
import jaxeeg, numpy as np
from tests.released.user_module import BandPower
x = np.random.default_rng(0).normal(size=(40, 4, 32))
jaxeeg.cross_validate(BandPower(), x, np.arange(40) % 2, sfreq=32, devices=4, epochs=1)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "Devices: 4 x cpu" in done.stdout, done.stderr
