"""Whitening, and ``--align`` from the sweep to a decoder."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from pyriemann.geometry.mean import mean_riemann

import jaxeeg
from experiments import shin_cascade
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.locate import locate
from jaxeeg.data.prepare import open_corpus
from jaxeeg.signal.alignment import whitening
from jaxeeg.signal.covariance import shrunk_covariances
from jaxeeg.signal.preparation import ASAD
from tests import recordings
from tests.helpers import accuracy, rows, run
from tests.recordings import NAMES, SFREQ, probabilities, recording, save, study, table

RNG = np.random.default_rng(0)
WINDOWS = RNG.standard_normal((4, 4)) @ RNG.standard_normal((30, 4, 50))


def test_the_euclidean_matrix_is_scipys_inverse_root():
    mean = np.mean(WINDOWS @ WINDOWS.swapaxes(1, 2), 0) / 50
    expected = scipy.linalg.fractional_matrix_power(mean, -0.5)
    np.testing.assert_allclose(whitening(WINDOWS, False), expected, rtol=1e-8)


def test_recentring_takes_the_riemannian_mean_to_the_identity():
    matrix = whitening(WINDOWS, True)
    recentred = matrix @ shrunk_covariances(WINDOWS) @ matrix
    np.testing.assert_allclose(mean_riemann(recentred), np.eye(4), atol=1e-4)


def test_one_matrix_serves_all_of_a_subjects_trials_and_leaves_an_empty_direction_so(kul, cache):
    plain = open_corpus(KUL, locate(KUL, kul, ["S1", "S2"]), ASAD, cache)
    aligned = replace(plain, aligns=True).aligned_for((), 1)
    before, after = (np.hstack(list(own.signals(range(8, 16)))) for own in (plain, aligned))
    variances = np.linalg.eigvalsh(np.cov(after))
    np.testing.assert_allclose(variances, [0] + [1] * 63, atol=0.01)
    matrix = np.linalg.lstsq(before.T, after.T, rcond=1e-5)[0].T
    np.testing.assert_allclose(matrix @ before, after, atol=0.01)


@pytest.fixture(scope="module")
def unequal(tmp_path_factory):
    """In the third subject, C3 is five times as strong as in the others."""
    manifest = study(tmp_path_factory.mktemp("unequal"), subjects="ABC")
    raw = recording(2).apply_function(lambda x: 5 * x, picks="C3", verbose="error")
    save(raw, manifest.with_name("s2.fif"))
    return manifest


@pytest.mark.parametrize("model", ["riemann", "csp"])
def test_it_mends_a_subjects_gain_and_the_decoder_repeats_it(unequal, tmp_path, capsys, model):
    plain, out, file = tmp_path / "plain", tmp_path / "aligned", unequal.with_name("s2.fif")
    flags = f"--model {model} --split subject --reference none --out"
    assert recordings.jaxeeg("evaluate", unequal, flags, plain) == 0
    assert recordings.jaxeeg("evaluate", unequal, "--align", flags, out) == 0
    assert accuracy(plain, subject="C") < 0.8 and accuracy(out, subject="C") == 1
    assert capsys.readouterr().out.count("used the test subject's unlabelled data") == 1
    assert json.loads((out / "run.json").read_text())["used_unlabelled_test_data"]

    tested = [row for row in rows(out / "predictions.csv") if row["subject"] == "C"]
    fold = out / f"checkpoints/{model}-2s-subject-pooled-seed0-fold{tested[0]['fold']}"
    assert recordings.jaxeeg("predict", fold, file) == 2
    assert "--calibrate" in capsys.readouterr().err
    assert recordings.jaxeeg("predict", fold, file, "--calibrate", file) == 0
    found = [float(row["score_left"]) for row in table(capsys.readouterr().out)]
    np.testing.assert_allclose(found, [float(row["score_left"]) for row in tested], atol=1e-4)

    decoder, raw = jaxeeg.load(fold), recording(5, n_cues=2)
    calibrated = decoder.calibrate(file)
    streamed = calibrated.stream([raw.get_data()], sfreq=SFREQ, ch_names=NAMES)
    np.testing.assert_allclose(
        probabilities(streamed), probabilities(calibrated.predict(raw)), 1e-4
    )
    with pytest.raises(jaxeeg.InputError, match="calibrate"):
        decoder.stream()


def test_a_plain_decoder_refuses_calibration(own):
    with pytest.raises(jaxeeg.InputError, match="without --align"):
        jaxeeg.load(own / "decoder").calibrate(own / "s0.fif")


@pytest.mark.slow
def test_recentring_lifts_riemann_on_real_held_out_subjects(shared, tmp_path):
    flags = "--dataset eegmat --model riemann --split subject --align --data"
    data = shared / "data/eegmat"
    assert run(flags, data, "--out", tmp_path, experiment=shin_cascade.EXPERIMENT) == 0
    assert accuracy(tmp_path) >= 0.77
