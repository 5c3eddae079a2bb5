import hdf5storage
import mne
import numpy as np
import pytest
import scipy.io

from jaxeeg import InputError
from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.data.datasets.eegmat import EEGMAT
from jaxeeg.data.datasets.eegmmidb import EEGMMIDB, EEGMMIDB_IMAGERY
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.datasets.shin import SHIN
from jaxeeg.data.locate import locate
from jaxeeg.signal.channel_names import channel_key, match_channels
from tests.helpers import edit_kul


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("Fc5.", "FC5"),
        ("C3..", "C3"),
        ("EEG Fp1", "Fp1"),
        ("Fp1-LE", "Fp1"),
        ("EEG FP1-REF", "Fp1"),
        (" cz ", "Cz"),
        ("T3", "T7"),
        ("EEG T4-REF", "T8"),
        ("t5", "P7"),
        ("T6", "P8"),
    ],
)
def test_spellings_of_one_electrode(spelling, name):
    assert match_channels(["ECG", spelling], [name], "file") == [1]


def test_a_bipolar_channel_is_not_its_first_electrode():
    assert channel_key("Fp1-F7") != channel_key("Fp1")


def test_kul_gives_the_first_eight_trials_with_left_as_one(kul):
    stored = scipy.io.loadmat(kul / "S2.mat", simplify_cells=True)["trials"]
    recordings = list(KUL.read("S2", [kul / "S2.mat"]))
    assert (len(stored), len(recordings)) == (20, 8)
    for i, (recording, fields) in enumerate(zip(recordings, stored, strict=False)):
        (trial,) = recording.trials
        np.testing.assert_array_equal(recording.signal, fields["RawData"]["EegData"].T)
        assert (recording.sfreq, recording.ch_names) == (128, BIOSEMI_64)
        assert trial.label == (fields["attended_ear"] == "L")
        assert (trial.story, trial.simulated) == (f"part{i % 4 + 1}", True)


def test_kul_keeps_360_seconds_and_takes_unmarked_files_as_real(kul, tmp_path):
    def change(trials):
        trials[0]["RawData"]["EegData"] = np.ones((49792, 64))
        del trials[0]["FileHeader"]["Simulated"]

    first = next(KUL.read("S1", [edit_kul(kul / "S1.mat", tmp_path / "S1.mat", change)]))
    assert first.signal.shape == (64, 46080)
    assert (first.trials[0].name, first.trials[0].simulated) == ("1", False)


@pytest.fixture(scope="module")
def resaved(kul, tmp_path_factory):
    """S1 as version 7.3, with its channel labels as a struct array."""
    trials = scipy.io.loadmat(kul / "S1.mat", simplify_cells=True)["trials"][:8]
    cells = np.empty((1, 8), object)
    for i, fields in enumerate(trials):
        labels = np.array([(name,) for name in BIOSEMI_64], [("Label", object)])
        fields["FileHeader"]["Channels"] = labels
        cells[0, i] = fields
    path = tmp_path_factory.mktemp("v73") / "S1.mat"
    hdf5storage.savemat(str(path), {"trials": cells}, store_python_metadata=False)
    return path


def test_kul_reads_the_same_from_version_7_3(kul, resaved):
    assert resaved.read_bytes().startswith(b"MATLAB 7.3")
    KUL.sniff(resaved)
    for new, old in zip(KUL.read("S1", [resaved]), KUL.read("S1", [kul / "S1.mat"]), strict=True):
        np.testing.assert_array_equal(new.signal, old.signal)
        assert (new.ch_names, new.sfreq, new.trials) == (old.ch_names, old.sfreq, old.trials)


def test_a_truncated_version_7_3_file_is_named(resaved, tmp_path):
    (path := tmp_path / "S1.mat").write_bytes(resaved.read_bytes()[:100_000])
    with pytest.raises(InputError, match=r"S1\.mat is truncated"):
        KUL.sniff(path)


def test_eegmmidb_trials_are_mnes_epochs(shared):
    path = shared / "data/eegmmidb/S001/S001R04.edf"
    (recording,) = EEGMMIDB.read("S001", [path])
    raw = mne.io.read_raw_edf(path, verbose="error")
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 0}, verbose="error")
    assert [round(trial.start_s * 160) for trial in recording.trials] == events[:, 0].tolist()
    assert [trial.label for trial in recording.trials] == events[:, 2].tolist()
    assert {(trial.group, trial.duration_s) for trial in recording.trials} == {("R04", 4)}
    picked, dropped = recording.pick(EEGMMIDB.cap.names)
    assert not dropped
    np.testing.assert_allclose(picked.signal[47], raw.get_data(["Cz.."], units="uV")[0])


@pytest.mark.parametrize("size", [100, 5000, 1_000_000])
def test_a_truncated_edf_is_named(shared, tmp_path, size):
    whole = shared / "data/eegmmidb/S001/S001R04.edf"
    EEGMMIDB.sniff(whole)
    (path := tmp_path / whole.name).write_bytes(whole.read_bytes()[:size])
    with pytest.raises(InputError, match=r"S001R04\.edf is truncated"):
        EEGMMIDB.sniff(path)


def test_subjects_by_id_or_number():
    assert KUL.subject_ids(["10", "s2", "S02"]) == ("S2", "S10")
    assert EEGMMIDB.subject_ids(["S1", "109"]) == ("S001", "S109")
    assert EEGMAT.subject_ids(["0", "subject7"]) == ("Subject00", "Subject07")
    assert SHIN.subject_ids(["VP026", "3"]) == ("VP003", "VP026")


def test_imagery_has_four_classes_in_each_pair_of_runs(shared, caplog):
    files = locate(EEGMMIDB_IMAGERY, shared / "data/eegmmidb", [])
    assert list(files) == ["S001", "S002"]
    assert "S003 is left out: it has no S003/S003R06.edf" in caplog.text
    recordings = list(EEGMMIDB_IMAGERY.read("S001", files["S001"]))
    trials = [trial for recording in recordings for trial in recording.trials]
    for group in ("R04+R06", "R08+R10", "R12+R14"):
        assert {trial.label for trial in trials if trial.group == group} == {0, 1, 2, 3}
    cues = mne.io.read_raw_edf(files["S001"][1], verbose="error").annotations.description
    named = [EEGMMIDB_IMAGERY.classes[trial.label] for trial in recordings[1].trials]
    assert named == [{"T1": "fists", "T2": "feet"}[cue] for cue in cues if cue != "T0"]


def test_eegmat_is_the_first_minute_of_each_file(shared):
    paths = locate(EEGMAT, shared / "data/eegmat", ["Subject03"])["Subject03"]
    for label, recording in enumerate(EEGMAT.read("Subject03", paths)):
        picked, dropped = recording.pick(EEGMAT.cap.names)
        assert dropped == ["EEG A2-A1", "ECG ECG"]
        assert [(trial.label, trial.duration_s) for trial in recording.trials] == [(label, 60)]
        raw = mne.io.read_raw_edf(
            shared / f"data/eegmat/Subject03_{label + 1}.edf", verbose="error"
        )
        expected = raw.get_data(["EEG T5"], stop=30_000, units="uV")[0]
        np.testing.assert_allclose(picked.signal[picked.ch_names.index("P7")], expected)
