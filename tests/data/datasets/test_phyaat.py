"""PhyAAt's files, written here apart from the simulator, and EEGMAT cut like them."""

import numpy as np
import pytest

from jaxeeg import InputError
from jaxeeg.data.datasets.eegmat import EEGMAT_SEGMENTS
from jaxeeg.data.datasets.phyaat import ELECTRODES, PHYAAT
from jaxeeg.data.locate import locate
from tests.helpers import tar_gz

TASKS = np.repeat([-1, 0, 1, 2, 0, 1, 0], [5, 70, 3, 3, 64, 4, 65])
SNRS = np.repeat([-1, 1000, 3, -6], [5, 76, 68, 65])
EEG = np.random.default_rng(0).normal(4200, 20, (14, len(TASKS))).round(2)
COLUMNS = {"Label_T": TASKS, "0": 0 * TASKS, **dict(zip(ELECTRODES, EEG, strict=True))}
COLUMNS = dict(sorted({**COLUMNS, "Label_N": SNRS, "TimeStamp": ["1:2:3:4"] * len(TASKS)}.items()))
SIGNALS = "".join(
    ",".join(map(str, row)) + "\n" for row in [COLUMNS, *zip(*COLUMNS.values(), strict=True)]
)
SCORES = "Correctness,TotalW\n12.5,8\n50,2\n100,3\n"


def files(signals=SIGNALS, scores=SCORES):
    return {"S7/S7_Signals.csv": signals.encode(), "S7/S7_Textscore.csv": scores.encode()}


def read(folder, contents):
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    (recording,) = PHYAAT.read("S7", locate(PHYAAT, folder, [])["S7"])
    return recording


@pytest.mark.parametrize(
    "contents",
    [
        files(),
        {"S7.tar.gz": tar_gz(files())},
        {f"phyaat_dataset/Signals/{name}": content for name, content in files().items()},
        files(*("\ufeff" + t.replace(",", ";").replace(".", ",") for t in (SIGNALS, SCORES))),
    ],
    ids=["unpacked", "archive", "nested", "semicolons"],
)
def test_columns_go_by_name_and_a_short_segment_is_dropped_with_its_score(tmp_path, contents):
    recording = read(tmp_path, contents)
    np.testing.assert_array_equal(recording.signal, EEG)
    trials = [
        (t.name, 128 * t.start_s, 128 * t.duration_s, t.score, PHYAAT.conditions[t.condition])
        for t in recording.trials
    ]
    assert trials == [("1", 5, 70, 12.5, "1000"), ("3", 149, 65, 100, "-6")]
    assert "dropped 1 of 3 listening segments, with their scores" in recording.notes[0]
    assert not recording.trials[0].simulated


@pytest.mark.parametrize(
    ("contents", "saying"),
    [
        (files(scores=SCORES + "0,3\n"), "S7 has 3 listening segments in .*S7_Sig.*, but 4 scores"),
        (files(scores=SCORES.replace("50,", "150,")), "Correctness of 150"),
        (files(scores=SCORES.replace("50,", ",")), "line 3, has '' as its Correctness"),
        (files(scores="Correctness\n"), "no rows below its header"),
        (files(SIGNALS.replace("Label_T", "Task")), "lacks the column 'Label_T'"),
        (files(SIGNALS.replace("FC6", "X")), "lacks the electrodes FC6"),
        (files(SIGNALS[:-60]), f"line {len(TASKS) + 1}, has ''"),
        (files("<html>404</html>"), "is an HTML page"),
        ({"S7.tar.gz": tar_gz(files())[:-99]}, "truncated or damaged"),
        ({"S7.tar.gz": tar_gz({"README": b"x"})}, "holds no S7_Signals.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name(tmp_path, contents, saying):
    with pytest.raises(InputError, match=saying):
        read(tmp_path, contents)


def test_eegmats_segments_are_unequal_and_their_lengths_say_nothing(shared):
    paths = locate(EEGMAT_SEGMENTS, shared / "data/eegmat", ["Subject00"])["Subject00"]
    rest, task = (recording.trials for recording in EEGMAT_SEGMENTS.read("Subject00", paths))
    assert ({t.score for t in rest}, {t.score for t in task}) == ({0}, {100})
    lengths = [t.duration_s for t in rest]
    assert lengths == [t.duration_s for t in task] and len(set(lengths)) > 10
    assert [t.start_s for t in rest[1:]] == np.cumsum(lengths)[:-1].tolist()
    assert {t.group for t in rest} == {"rest"}
