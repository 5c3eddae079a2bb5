"""``fbriemann`` against pyRiemann and scikit-learn, on simulated people and on real ones."""

import numpy as np
import pytest
import scipy.signal
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.special import softmax
from sklearn.linear_model import Ridge

from jaxeeg import InputError
from jaxeeg.models.fbriemann import fbriemann
from tests.helpers import accuracy
from tests.models.people import GAINS, awkward_windows, context, person
from tests.recordings import jaxeeg


def features(model, x, aligns):
    return model.features(x, [model.alignment(x)] * len(x)) if aligns else model.features(x)


@pytest.mark.parametrize("aligns", [True, False])
def test_its_scores_are_a_ridge_regression_on_pyriemanns_tangent_vectors(aligns):
    x, labels = person(0)
    vectors = []
    for band in (8, 13), (13, 20):
        sections = scipy.signal.butter(4, band, "band", fs=128, output="sos")
        covariances = Covariances("lwf").transform(scipy.signal.sosfiltfilt(sections, x))
        vectors.append(TangentSpace().fit_transform(covariances))
    vectors, scores = np.hstack(vectors), 50.0 * labels
    expected = Ridge(2 * vectors.var(0).sum()).fit(vectors, scores).predict(vectors)

    model = fbriemann(context(1), penalties=(2,))
    found = features(model, x, aligns)
    np.testing.assert_allclose(
        model.logits(model.fit(found, scores), found)[:, 0], expected, atol=0.1
    )


def test_alignment_removes_a_new_persons_gains():
    model, (x, labels), (new, new_labels) = fbriemann(context()), person(0), person(1)
    correct = {}
    for aligns in True, False:
        fitted = model.fit(features(model, x, aligns), labels)
        logits = model.logits(fitted, features(model, GAINS * new, aligns))
        correct[aligns] = (logits.argmax(1) == new_labels).mean()
    assert correct[True] > 0.9 and correct[False] < 0.5


@pytest.mark.parametrize("strength", [0, 0.4, 1])
def test_its_confidence_is_about_its_accuracy(strength):
    model = fbriemann(context())
    (x, labels), (new, new_labels) = (person(seed, 300, strength) for seed in (0, 1))
    logits = model.logits(model.fit(model.features(x), labels), model.features(new))
    confidence = softmax(logits, 1).max(1).mean()
    assert confidence == pytest.approx((logits.argmax(1) == new_labels).mean(), abs=0.08)


@pytest.mark.parametrize("aligns", [True, False])
@pytest.mark.parametrize("n_channels", [1, 4])
def test_it_learns_despite_a_flat_window_and_missing_rank(aligns, n_channels):
    (x, labels), model = awkward_windows(), fbriemann(context(2, n_channels))
    found, is_first = features(model, x[:, :n_channels], aligns), np.int32(labels == 0)
    logits = model.logits(model.fit(found, is_first), found)
    assert np.isfinite(logits).all() and (logits.argmax(1) == is_first).mean() > 0.7


def test_flat_windows_have_no_say_in_the_alignment():
    model, (x, _) = fbriemann(context()), person(0)
    np.testing.assert_allclose(model.alignment([*x, *0 * x[:9]]), model.alignment(x))


@pytest.mark.parametrize(
    ("band", "fields", "message"),
    [
        ((45, 60), {}, "no band of 2 Hz or more within 45 to 60"),
        ((1, 40), {"band_edges": (8, 4)}, "must rise"),
        ((1, 40), {"n_inner_folds": 1}, "at least 2"),
    ],
)
def test_it_refuses_settings_that_leave_nothing_to_fit(band, fields, message):
    with pytest.raises(InputError, match=message):
        fbriemann(context(band=band), **fields)


@pytest.mark.slow
def test_it_reaches_79_percent_on_real_held_out_subjects(shared, tmp_path):
    lines = ["file,subject,label,start,stop"]
    for file in sorted((shared / "data/eegmat").glob("*.edf")):
        lines.append(f"{file},{file.stem.replace('_', ',')},0,60")
    (manifest := tmp_path / "manifest.csv").write_text("\n".join(lines))
    flags = "--model fbriemann --task classes --split subject --align --jobs 1 --out"
    assert jaxeeg("evaluate", manifest, flags, tmp_path / "run") == 0
    assert accuracy(tmp_path / "run") >= 0.79
