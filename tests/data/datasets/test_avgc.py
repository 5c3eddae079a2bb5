"""Simulated files in AV-GC-AAD's layout. P3 or P4 is stronger, on the side that is attended."""

import hashlib
import json

import numpy as np
import pytest
import scipy.io

from jaxeeg import InputError
from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.data.datasets.avgc import AVGC
from jaxeeg.data.locate import check_audio
from jaxeeg.data.speech import SpeechFiles
from tests.helpers import accuracy, cells, rows, run

SFREQ = 16
NAME = "2024-AV-GC-AAD-sub16_preprocessed.mat"
CHANNELS = [name for name in BIOSEMI_64 if name != "P9"] + ["EXG3", "EXG4", "EXG5", "EXG6"]
FIRST = {"NoVisuals1": "left", "StaticVideo1": "right", "FixedVideo2": "left"}


def save(folder, first=FIRST, **changes):
    """Cz follows the attended envelope. A variable that is changed to None is left out."""
    data = np.random.default_rng(0).standard_normal((len(first), 600 * SFREQ, 67), np.float32)
    data[:, :, 63:] *= 1000
    for own, side in zip(data, first.values(), strict=True):
        order = ["P3", "P4"] if side == "left" else ["P4", "P3"]
        for half, name in zip(np.split(own, 2), order, strict=True):
            half[:, CHANNELS.index(name)] *= 3
    attended, other = np.random.default_rng(1).standard_normal((2, len(first), 600 * SFREQ + 3))
    data[:, :, CHANNELS.index("Cz")] += 2 * attended[:, :-3]
    header = {"Channels": np.array([(name,) for name in CHANNELS], [("Label", object)])}
    variables = {
        "data": cells(data),
        "fs": float(SFREQ),
        "conditionID": cells(first),
        "initAttention": cells(first.values()),
        "metadata": np.array([(header,)] * len(first), [("FileHeader", object)]),
        "randomization": {"first_attended_side": cells("RLR")},
        "stimulus": {"attendedEnvelopes": cells(attended), "unattendedEnvelopes": cells(other)},
        **changes,
    }
    scipy.io.savemat(folder / NAME, {k: v for k, v in variables.items() if v is not None})
    return folder / NAME


def test_the_side_flips_at_300_s_and_a_missing_electrode_lets_no_eog_in(tmp_path):
    recordings = list(AVGC.read("sub16", [save(tmp_path)]))
    assert [[AVGC.classes[t.label] for t in r.trials] for r in recordings] == [
        ["left", "right"],
        ["right", "left"],
        ["left", "right"],
    ]
    for recording, name, condition in zip(recordings, FIRST, (0, 1, 1), strict=True):
        spans = [(t.start_s, t.duration_s, t.group, t.condition) for t in recording.trials]
        assert spans == [(0, 300, name, condition), (300, 300, name, condition)]
        assert recording.ch_names == BIOSEMI_64 and recording.signal.std(1).max() < 5
        assert recording.notes == ("interpolated missing electrodes: P9",)


def test_another_layout_is_named(tmp_path, kul):
    with pytest.raises(InputError, match="attention first on 'up'"):
        list(AVGC.read("sub16", [save(tmp_path, {**FIRST, "NoVisuals1": "up"})]))
    with pytest.raises(InputError, match="not an AV-GC-AAD file"):
        AVGC.sniff(kul / "S1.mat")


def test_the_attended_envelope_comes_first_in_both_halves(tmp_path):
    for recording in AVGC.read_with_talkers("sub16", [save(tmp_path)], {}):
        halves = np.split(recording.signal[BIOSEMI_64.index("Cz")], 2)
        for trial, cz in zip(recording.trials, halves, strict=True):
            attended, other = np.corrcoef(cz, SpeechFiles({}).of_trial(recording, trial))[0, 1:]
            assert attended > 0.8 and abs(other) < 0.1


def test_only_a_model_of_speech_misses_the_envelopes(tmp_path):
    assert len(list(AVGC.read("sub16", [save(tmp_path, stimulus=None)]))) == 3
    with pytest.raises(InputError, match="has no 'stimulus'"):
        check_audio(AVGC, tmp_path, ["sub16"])
    two = cells(np.ones((2, 9)))
    path = save(tmp_path, stimulus={"attendedEnvelopes": two, "unattendedEnvelopes": two})
    assert len(list(AVGC.read("sub16", [path]))) == 3
    with pytest.raises(InputError, match="2 and 2 envelopes, for 3 recordings"):
        list(AVGC.read_with_talkers("sub16", [path], {}))


def test_from_the_download_to_accuracy_by_condition(server, tmp_path):
    body, out = save(tmp_path).read_bytes(), tmp_path / "out"
    listing = {"files": [{"key": NAME, "checksum": f"md5:{hashlib.md5(body).hexdigest()}"}]}
    server.files["/api/records/11058711"] = json.dumps(listing).encode()
    server.files[f"/records/11058711/files/{NAME}?download=1"] = body
    flags = f"--dataset avgc --download --mirror {server.url} --subjects 16 --model csp ridge"
    flags += " --window 30 --rate 16 --band 1 7 --split trial --report --data"
    assert run(flags, tmp_path / "avgc", "--out", out) == 0
    assert accuracy(out) == 1
    folds = {(row["fold"], row["trial"].split("-")[0]) for row in rows(out / "predictions.csv")}
    assert len(folds) == 3
    found = [(row["condition"], row["accuracy"]) for row in rows(out / "analysis/conditions.csv")]
    assert found == [("NoVisuals", "100.0"), ("FixedVideo", "100.0")] * 2
    assert "FixedVideo" in (out / "report.html").read_text("utf-8")
