"""Predicting with a saved decoder, from files, arrays and streams."""

import json
import shutil
import tracemalloc

import mne
import numpy as np
import pytest

import jaxeeg
from jaxeeg import InputError
from jaxeeg.data.io import recording_file
from tests import recordings
from tests.helpers import rows
from tests.recordings import NAMES, SFREQ, as_csv, probabilities, recording, save, study

RAW = recording(seed=9, n_cues=4)
SIDES = ["left", "left", "right", "right"] * 2
RENAMED = {"T7": "EEG T3", "T8": "t4", "C3": "C3..", "Fp1": "EEG FP1-REF", "Fp2": "Fp2-LE"}


@pytest.fixture(scope="module")
def decoder(own):
    return jaxeeg.load(own / "decoder")


@pytest.fixture(scope="module")
def expected(decoder):
    decisions = decoder.predict(RAW)
    assert [(d.start_s, d.prediction) for d in decisions] == list(
        zip(range(0, 16, 2), SIDES, strict=True)
    )
    return probabilities(decisions)


@pytest.mark.parametrize("suffix", ["edf", "bdf", "fif", "vhdr", "set", "csv"])
def test_every_format_gives_the_same_with_channels_shuffled_and_renamed(
    decoder, expected, tmp_path, suffix
):
    shuffled = RAW.copy().reorder_channels(np.random.default_rng(0).permutation(NAMES).tolist())
    path = save(shuffled.rename_channels(RENAMED), tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(probabilities(decoder.predict(path)), expected, atol=1e-4)


def test_the_unit_changes_nothing(decoder, expected, tmp_path, caplog):
    (tmp_path / "volts.csv").write_text(as_csv(RAW, factor=1))
    mislabelled = RAW.copy().apply_function(lambda x: x * 1e6)
    for given in (tmp_path / "volts.csv", RAW.get_data(), RAW.get_data() * 1e6, mislabelled):
        found = decoder.predict(given, sfreq=SFREQ)
        np.testing.assert_allclose(probabilities(found), expected, atol=1e-4)
    assert "read as microvolts stored as volts" in caplog.text


def test_what_is_marked_bad_is_used_with_a_warning(decoder, expected, caplog):
    marked = RAW.copy().set_annotations(
        mne.Annotations([1, 5, 9], [1.5, 1, 4], ["BAD_", "bad", "T1"])
    )
    marked.info["bads"] = ["Oz"]
    np.testing.assert_allclose(probabilities(decoder.predict(marked)), expected, atol=1e-6)
    assert "marked bad (2.5 s)" in caplog.text and "as they are: Oz. --drop-bad" in caplog.text


def test_a_missing_electrode_is_named_or_interpolated(decoder, caplog):
    lacking = RAW.copy().drop_channels(["Oz"])
    with pytest.raises(InputError, match=r"lacks the electrodes Oz;.*--interpolate"):
        decoder.predict(lacking)
    filled = RAW.copy().set_montage("spherical_1005")
    filled.info["bads"] = ["Oz"]
    filled.interpolate_bads(origin="auto", verbose="error")
    found = decoder.predict(lacking, interpolate=True)
    np.testing.assert_allclose(
        probabilities(found), probabilities(decoder.predict(filled)), atol=5e-3
    )
    assert "interpolated missing electrodes: Oz" in caplog.text


@pytest.mark.parametrize("size", [1, 37, 5000])
def test_a_stream_equals_offline_prediction(decoder, size):
    signal = RAW.get_data(tmax=6)[::-1]
    told = {"sfreq": SFREQ, "ch_names": NAMES[::-1], "hop_s": 0.5}
    chunks = (signal[:, i : i + size] for i in range(0, signal.shape[1], size))
    streamed, offline = list(decoder.stream(chunks, **told)), decoder.predict(signal, **told)
    assert [d[:2] for d in streamed] == [d[:2] for d in offline] and len(offline) == 9
    np.testing.assert_allclose(probabilities(streamed), probabilities(offline), atol=1e-6)


def test_a_stream_decides_in_time_and_survives_a_bad_chunk(decoder, expected):
    stream, signal = decoder.stream(sfreq=SFREQ), RAW.get_data()
    assert stream.push(signal[:, :390]) == []
    for bad, saying in ((signal[:5], "12 channels"), (signal * np.nan, "NaN")):
        with pytest.raises(InputError, match=saying):
            stream.push(bad)
    np.testing.assert_allclose(
        probabilities(stream.push(signal[:, 390:420])), expected[:1], atol=1e-6
    )


def test_events_epochs_and_too_little_signal(decoder, expected):
    np.testing.assert_allclose(
        probabilities(decoder.predict(RAW, onsets_s=[12, 4, 15])), expected[[2, 6]]
    )
    epochs = mne.Epochs(RAW, tmin=0, tmax=2.5, baseline=None, verbose="error")
    assert [d.prediction for d in decoder.predict(epochs)] == SIDES[::2]
    with pytest.raises(InputError, match="too short"):
        decoder.predict(RAW.copy().crop(0, 1))


def test_memory_does_not_grow_with_the_recording(decoder, tmp_path, monkeypatch):
    monkeypatch.setattr(recording_file, "_CHUNK_VALUES", 2**14)
    peaks = []
    for n_cues in (40, 160):
        path = save(recording(n_cues=n_cues).set_annotations(None), tmp_path / "long.fif")
        tracemalloc.start()
        assert len(decoder.predict(path)) == 2 * n_cues
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        ({"format_version": 2, "classes": None}, "format version 2.*Upgrade"),
        ({"preparation": {}}, "is damaged"),
        ({"model": "os.system"}, "unknown model"),
        ({"model": "cnn_baseline"}, "don't fit"),
    ],
)
def test_a_decoder_that_cannot_be_used_is_refused(own, tmp_path, change, saying):
    header = shutil.copytree(own / "decoder", tmp_path / "copy") / "decoder.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(InputError, match=saying):
        jaxeeg.load(header.parent)


@pytest.mark.parametrize(
    "flags",
    [
        "--model cnn3d --epochs 2 --reference Cz",
        "--model riemann --task scores",
        "--model location csp --window 2",
    ],
)
def test_a_folds_decoder_gives_that_folds_predictions(tmp_path, flags):
    manifest = study(tmp_path, labels=("-3", "5"), subjects=("A",))
    if is_erp := "location" in flags:
        lines = manifest.read_text().splitlines()
        manifest.write_text("\n".join([f"{lines[0]},location", *(f"{x},left" for x in lines[1:])]))
    assert recordings.jaxeeg("evaluate", manifest, flags, "--folds 2 --out", tmp_path / "run") == 0
    model = "csp" if is_erp else flags.split()[1]
    decoder = jaxeeg.load(tmp_path / f"run/checkpoints/{model}-2s-trial-A-seed0-fold1")
    tested = [
        r for r in rows(tmp_path / "run/predictions.csv") if (r["model"], r["fold"]) == (model, "1")
    ]
    starts = [4 * (int(r["trial"].split()[1]) - 2) + float(r["start_s"]) for r in tested]
    found = decoder.predict(tmp_path / "s0.fif", onsets_s=np.add(starts, is_erp))
    ours = [d.probabilities.get("5", d.prediction) for d in found]
    np.testing.assert_allclose(
        ours, [float(r.get("score_5", r["prediction"])) for r in tested], atol=1e-4
    )
    if is_erp:
        with pytest.raises(InputError, match="not causal"):
            decoder.stream()
        told = jaxeeg.load(tmp_path / "run/checkpoints/location-2s-trial-A-seed0-fold1/best")
        assert len(told.predict(tmp_path / "s0.fif", location="left")) == 24
        with pytest.raises(InputError, match="--location"):
            told.predict(tmp_path / "s0.fif")
    with pytest.raises(InputError, match="is a run folder"):
        jaxeeg.load(tmp_path / "run")
