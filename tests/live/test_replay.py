"""``jaxeeg live --replay``, and the command's refusals. Nothing here may touch LSL."""

import json
import shutil
import socket
import sys

import mne
import numpy as np
import pytest

from jaxeeg.data.io.raw import open_file
from jaxeeg.data.io.recording_file import ReadOptions
from jaxeeg.live import replay
from jaxeeg.live.chunks import layout_of
from tests.live.signals import NAMES, RECORDING, RELEASE, RIEMANN, SFREQ, microvolts, printed
from tests.recordings import jaxeeg, save, study, table


@pytest.fixture(autouse=True)
def no_lsl(monkeypatch):
    def bind_or_connect(_, address):
        pytest.fail(f"a socket was opened for {address}")

    monkeypatch.setitem(sys.modules, "pylsl", None)
    for method in ("bind", "connect"):
        monkeypatch.setattr(socket.socket, method, bind_or_connect)


def saved(path, seconds, names=NAMES):
    info = mne.create_info(names, SFREQ, "eeg")
    raw = mne.io.RawArray(1e-6 * microvolts(seconds)[: len(names)], info, verbose="error")
    return save(raw.set_annotations(mne.Annotations([seconds / 2], [0], ["boundary"])), path)


def assert_as_predict(capsys, decoder, file, *flags):
    assert jaxeeg("predict", decoder, file, *flags) == 0
    expected = table(capsys.readouterr().out)
    assert jaxeeg("live", decoder, "--replay", file, "--speed inf", *flags) == 0
    found = table(capsys.readouterr().out)
    assert [row.pop("flat") for row in found] == ["0"] * len(expected)
    assert list(found[0]) == list(expected[0]) and found[0]["file"] == str(file)
    return found, expected


@pytest.mark.parametrize(
    ("decoder", "flags"), [(RIEMANN, ()), (RELEASE / "riemann", ("--calibrate", RECORDING))]
)
def test_a_replay_with_a_gap_gives_predicts_table(capsys, tmp_path, decoder, flags):
    file = saved(tmp_path / "raw.fif", 7)
    found, expected = assert_as_predict(capsys, decoder, file, "--hop 0.7", *flags)
    np.testing.assert_allclose(printed(found), printed(expected), atol=2e-6)
    assert [row["prediction"] for row in found] == [row["prediction"] for row in expected]


def test_a_missing_electrode_is_refused_or_interpolated(capsys, tmp_path):
    file = saved(tmp_path / "raw.fif", 4, NAMES[:3])
    assert jaxeeg("live", RIEMANN, "--replay", file) == 2
    assert "raw.fif lacks the electrodes Pz" in capsys.readouterr().err
    found, expected = assert_as_predict(capsys, RIEMANN, file, "--interpolate")
    np.testing.assert_allclose(printed(found), printed(expected), atol=2e-6)


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    manifest = study(folder, labels=(1.5, 7.5), subjects=("A",))
    assert jaxeeg("train", manifest, "--model svm --out", folder / "svm") == 0
    return folder


@pytest.mark.slow
def test_a_decoder_of_scores_gives_predicts_scores(scored, capsys):
    tables = assert_as_predict(capsys, scored / "svm", scored / "s0.fif")
    scores = ([float(row["prediction"]) for row in rows] for rows in tables)
    np.testing.assert_allclose(*scores, 1e-5)


@pytest.mark.parametrize("speed", [1, 8])
def test_no_sample_is_played_before_its_time(tmp_path, monkeypatch, speed):
    file, slept = open_file(saved(tmp_path / "raw.fif", 4), ReadOptions()), [50.0]
    monkeypatch.setattr(replay, "sleep", slept.append)
    layout, n_played = layout_of(file, NAMES, "uV"), 0
    for chunk in filter(None, replay.replay(file, layout, speed, lambda: sum(slept))):
        n_played += len(chunk.times)
        assert [sum(slept), chunk.times[-1]] == pytest.approx([50 + n_played / SFREQ / speed] * 2)
    assert n_played == 400


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "either --stream NAME or --replay FILE"),
        (("--stream EEG --replay", RECORDING), "either --stream"),
        (("--stream EEG",), "--stream needs pylsl: pip install"),
        (("--publish out --replay", RECORDING), "--publish needs pylsl"),
        (("--stream EEG --publish EEG",), "Give another"),
        (("--stream EEG --speed 2",), "--speed is for --replay"),
        (("--stream EEG --csv-unit V",), "A stream's unit is --unit"),
        (("--unit V --replay", RECORDING), "--csv-unit"),
        (("--speed nan --replay", RECORDING), "--speed must be above 0"),
        (("--duration 0.5 --replay", RECORDING), "at least a window"),
        (("--hop 0 --replay", RECORDING), "--hop"),
        (("--replay nowhere.edf",), "does not exist"),
    ],
)
def test_bad_flags_get_one_message(capsys, flags, message):
    assert jaxeeg("live", RIEMANN, *flags) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("Error:") == 1 and message in err


def test_what_cannot_be_decoded_live_is_refused(capsys, tmp_path):
    def error(decoder, file=RECORDING):
        assert jaxeeg("live", decoder, "--replay", file) == 2
        return capsys.readouterr().err

    assert "too short" in error(RIEMANN, saved(tmp_path / "raw.fif", 1.5))
    assert "--calibrate" in error(RELEASE / "riemann")
    stored = shutil.copytree(RIEMANN, tmp_path / "erp") / "decoder.json"
    spec = json.loads(stored.read_text())
    spec["preparation"]["zero_phase"] = True
    stored.write_text(json.dumps(spec))
    assert "not causal" in error(stored)
