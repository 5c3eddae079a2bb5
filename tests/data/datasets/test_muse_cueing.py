import gzip

import numpy as np
import pytest

from jaxeeg import InputError
from jaxeeg.data.datasets.muse_cueing import open_muse_cueing


def test_each_real_target_has_the_side_of_the_cue_before_it(shared):
    dataset, root = open_muse_cueing(shared / "data/muse_cueing")
    assert len(dataset.files) == 8
    path = root / dataset.files["subject104"][0]
    (recording,) = dataset.read("subject104", [path])
    table = np.genfromtxt(path, delimiter=",", names=True)
    np.testing.assert_array_equal(recording.signal[2], table["AF8"])
    assert len(recording.trials) == 32 and {t.relative for t in recording.trials} == {0, 1}
    for trial in recording.trials:
        markers = table["Marker0"][: round(256 * (trial.start_s + trial.duration_s / 2)) + 1]
        cue, target = markers[markers > 0][-2:]
        assert (cue, target % 10, target < 20) == (
            trial.label + 1,
            trial.condition + 1,
            trial.relative,
        )


def test_an_empty_folder_and_a_cut_file_are_named(tmp_path):
    with pytest.raises(InputError, match="holds no muse_cueing files"):
        open_muse_cueing(tmp_path)
    path = tmp_path / "subject1_session1_recording_1.csv.gz"
    path.write_bytes(gzip.compress(b"TP9,AF7,AF8,TP10,Marker0\n")[:-4])
    with pytest.raises(InputError, match=r"recording_1\.csv\.gz is truncated.*Copy it again"):
        list(open_muse_cueing(tmp_path)[0].read("subject1", [path]))
