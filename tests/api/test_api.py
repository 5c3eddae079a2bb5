"""The estimators under scikit-learn's own tools, and the sweep on a user's module."""

import json
import pickle

import flax.linen as nn
import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxeeg
from jaxeeg import EEGClassifier, EEGRegressor, InputError
from tests.recordings import NAMES, SFREQ, recording

EPOCHS = mne.Epochs(
    recording(n_cues=24), tmin=0, tmax=0.495, baseline=(None, None), preload=True, verbose="error"
)
X, Y, GROUPS = EPOCHS.get_data(), np.array(["left", "right"] * 12), np.arange(24) // 4


class Power(nn.Module):
    n_outputs: int = 2
    note: str = ""

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(x.var(-1) ** 0.5)
        return nn.Dense(self.n_outputs)(nn.Dropout(0.1, deterministic=not train)(x))


def test_scikit_learns_tools_take_arrays_and_epochs():
    pipeline = make_pipeline(FunctionTransformer(np.negative), EEGClassifier("riemann"))
    assert cross_val_score(pipeline, X, Y, groups=GROUPS, cv=GroupKFold(3)).min() > 0.8
    search = GridSearchCV(
        EEGClassifier(), {"model": ["csp", "fbcsp"]}, cv=GroupKFold(2), error_score="raise"
    )
    assert search.fit(EPOCHS, Y, groups=GROUPS).best_score_ > 0.8
    assert list(search.predict(EPOCHS.copy().reorder_channels(NAMES[::-1]))) == list(Y)
    assert list(EEGClassifier("csp").fit(EPOCHS).classes_) == [1, 2]


def test_fitting_twice_starts_afresh_and_the_unit_changes_nothing():
    first = EEGClassifier(Power(), learning_rate=0.1, epochs=20)
    expected = first.fit(X, Y, GROUPS).predict_proba(X)
    assert first.score(X, Y) > 0.9 and len(first.history_) == 20
    second = clone(first).fit(X[:, :5], np.arange(24) % 2).fit(X * 1e6, Y, GROUPS)
    np.testing.assert_allclose(second.predict_proba(X * 1e6), expected, atol=1e-3)
    with pytest.warns(UserWarning, match="another unit"):
        np.testing.assert_allclose(first.predict_proba(X * 1e6), expected, atol=1e-5)


def test_a_regressor_gives_scores_on_their_own_scale_and_can_be_pickled():
    scores = np.where(Y == "left", -500.0, 1500)
    fitted = EEGRegressor("cnn_baseline", learning_rate=0.02, epochs=60).fit(X, scores)
    assert fitted.score(X, scores) > 0.8
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


@pytest.mark.parametrize(
    ("estimator", "x", "y", "saying"),
    [
        (EEGClassifier("resnet"), X, Y, "must be one of"),
        (EEGClassifier("svm", sfreq=SFREQ), X, Y, "can't use svm"),
        (EEGRegressor("csp"), X, np.arange(24), "can't use csp"),
        (EEGClassifier("fbcsp"), X, Y, "Give sfreq"),
        (EEGClassifier("cnn3d"), X, Y, "ch_names"),
        (EEGClassifier("ads3d", ch_names=NAMES), X, Y, "at least 375 samples"),
        (EEGClassifier(Power(5)), X, Y, "it gives 5 outputs"),
        (EEGClassifier(Power), X, Y, "an instance"),
        (EEGClassifier(epochs=0), X, Y, "epochs"),
        (EEGClassifier(), X[0], Y, r"\(windows, channels, times\)"),
        (EEGClassifier(), X * np.nan, Y, "NaN"),
        (EEGClassifier(), X, Y[:5], "each of 24 windows"),
        (EEGClassifier(), X, ["a"] * 24, "two classes"),
    ],
)
def test_a_mistake_is_named(estimator, x, y, saying):
    with pytest.raises(ValueError, match=saying):
        estimator.fit(x, y)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_a_users_module_gets_the_whole_sweep(own, tmp_path):
    flags = {"folds": 2, "epochs": 20, "learning_rate": 0.1, "devices": 2, "out": tmp_path}
    flags["report"] = False
    results = jaxeeg.cross_validate(Power(), own / "manifest.csv", **flags)
    accuracies = [row["value"] for row in results if row["metric"] == "accuracy"]
    assert len(accuracies) == 4 and np.mean(accuracies) > 0.85
    assert len(json.loads((tmp_path / "run.json").read_text())["processes"][0]["devices"]) == 2

    fold = tmp_path / "checkpoints/power-2s-trial-A-seed0-fold0"
    assert len(jaxeeg.load(fold, Power()).predict(own / "s1.fif")) == 24
    with pytest.raises(InputError, match="module="):
        jaxeeg.load(fold)
    with pytest.raises(InputError, match=r"different modules\.power"):
        jaxeeg.cross_validate(Power(note="changed"), own / "manifest.csv", **flags)


def test_windows_in_memory_are_swept_with_their_trials_whole(tmp_path):
    results = jaxeeg.cross_validate("csp", EPOCHS, Y, trial=GROUPS, folds=3, out=tmp_path)
    assert {row["n_test"] for row in results} == {8}
    assert np.mean([row["value"] for row in results]) > 0.9
    with pytest.raises(InputError, match="different arrays"):
        jaxeeg.cross_validate("csp", EPOCHS, Y[::-1], trial=GROUPS, folds=3, out=tmp_path)
    with pytest.raises(InputError, match="epoch is not a flag"):
        jaxeeg.cross_validate("csp", X, Y, sfreq=SFREQ, epoch=3)
