import shutil

import numpy as np
import pytest
import scipy.io

from jaxeeg import InputError, Simulation
from jaxeeg.data.datasets.shin import SHIN
from jaxeeg.data.locate import locate
from jaxeeg.data.simulated.shin import simulate_shin

LABELS = [*SHIN.cap.names, "HEOG", "VEOG"]
EVENTS = [(10, 48), (10.2, 16), (49, 32), (72, 48), (72.1, 32), (200, 48), (238, 16)]
"""Seconds and codes. The first block's symbols run late, and the file ends during the last rest."""


def write(root, events=EVENTS, **cnt):
    """Files with the published fields. Each sample's value is its time."""
    (folder := root / "VP001-EEG").mkdir(parents=True)
    times, codes = np.array(events, float).T
    x = np.tile(np.arange(250 * 200)[:, None] / 200, 30)
    cnt = {"x": x, "fs": 200.0, "clab": np.array(LABELS, object), **cnt}
    scipy.io.savemat(
        folder / "cnt_dsr.mat", {"cnt_dsr": {k: v for k, v in cnt.items() if v is not None}}
    )
    mrk = {"time": 1000 * times[None], "event": {"desc": codes[:, None]}}
    scipy.io.savemat(folder / "mrk_dsr.mat", {"mrk_dsr": mrk})


def read(root):
    (recording,) = SHIN.read("VP001", locate(SHIN, root, ["VP001"])["VP001"])
    return recording


def test_attention_is_half_of_the_task_and_rest_holds_no_symbol_or_instruction(tmp_path):
    write(tmp_path)
    recording = read(tmp_path)
    spans = [(SHIN.classes[t.label], t.group, t.start_s, t.duration_s) for t in recording.trials]
    assert spans == [
        ("attention", "block1", 10, 20),
        ("rest", "block1", 51, 19),
        ("attention", "block2", 72, 20),
        ("rest", "block2", 112, 20),
        ("attention", "block3", 200, 20),
        ("rest", "block3", 240, 10),
    ]
    assert recording.pick(SHIN.cap.names)[1] == ["HEOG", "VEOG"]
    assert (recording.signal[5, 400], recording.trials[0].simulated) == (2, False)


def test_files_are_found_by_their_subjects_folder_and_not_among_the_nirs_files(tmp_path):
    write(tmp_path / "deep")
    shutil.copytree(tmp_path / "deep/VP001-EEG", tmp_path / "VP001-NIRS")
    folder = tmp_path / "deep/VP001-EEG"
    expected = {"VP001": [folder / "cnt_dsr.mat", folder / "mrk_dsr.mat"]}
    assert locate(SHIN, tmp_path, []) == locate(SHIN, folder, []) == expected


@pytest.mark.parametrize(
    ("changes", "saying"),
    [
        ({"x": None}, "cnt_dsr.mat is not in the layout.*no field 'x'.*NIRS"),
        ({"x": np.ones((9, 4))}, r"shape \(9, 4\), for 30 channels"),
        ({"events": [(1, 16), (3, 32)]}, "mrk_dsr.mat.*code 48"),
        ({"events": [(1, 48), (900, 48)]}, "event at 900 s.*ends at 250 s"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, changes, saying):
    write(tmp_path, **changes)
    with pytest.raises(InputError, match=saying):
        read(tmp_path)


def test_simulated_files_have_the_published_layout_and_are_marked(tmp_path):
    simulate_shin(tmp_path, Simulation(seconds=40))
    cnt, mrk = (
        scipy.io.loadmat(tmp_path / f"VP001-EEG/{name}.mat", simplify_cells=True)[name]
        for name in ("cnt_dsr", "mrk_dsr")
    )
    assert (cnt["x"].shape, cnt["fs"], list(cnt["clab"])) == ((2 * 62 * 200, 30), 200, LABELS)
    assert mrk["time"][mrk["event"]["desc"] == 48].tolist() == [2000, 64000]
    assert mrk["y"].shape == (3, 42)
    assert [(t.duration_s, t.simulated) for t in read(tmp_path).trials] == [(20, True)] * 4
