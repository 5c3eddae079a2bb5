import mne
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from experiments.kul_densenet import EXPERIMENT
from jaxeeg import InputError
from jaxeeg.data.eegmmidb import EEGMMIDB
from jaxeeg.data.kul import BIOSEMI_64
from jaxeeg.signal.grid import ASAD_GRID, place, to_grid
from jaxeeg.signal.windows import cut, gather

PREPARATION = EXPERIMENT.preparation


def test_preparation_is_a_causal_butterworth_then_a_z_score_across_channels():
    x = np.random.default_rng(0).standard_normal((8, 2000))
    filtered = scipy.signal.lfilter(*scipy.signal.butter(8, (14, 31), "band", fs=128), x)
    expected = scipy.stats.zscore(filtered, axis=0, ddof=1)
    np.testing.assert_allclose(PREPARATION.apply(x, 128)[:, 400:], expected[:, 400:], atol=1e-3)


def test_preparation_ignores_the_unit_and_the_offset():
    x = np.random.default_rng(0).standard_normal((8, 800))
    moved = PREPARATION.apply(1e-6 * (x + 4000 * np.arange(8)[:, None]), 160)
    np.testing.assert_allclose(moved, PREPARATION.apply(x, 160), atol=1e-4)


def test_resampling_keeps_a_tone_in_the_band_and_drops_one_outside():
    t = np.arange(5000) / 500
    x = np.random.default_rng(0).normal(0, 0.1, (32, len(t)))
    x[0] += 0.1 * np.sin(2 * np.pi * 20 * t) + 10 * np.sin(2 * np.pi * 5 * t)
    y = PREPARATION.apply(x, 500)
    assert y.shape == (32, 1280)
    assert np.abs(np.fft.rfft(y[0])).argmax() == 200


def test_the_channel_order_is_mnes_biosemi64():
    assert list(BIOSEMI_64) == mne.channels.make_standard_montage("biosemi64").ch_names


def test_the_grid_follows_the_scalp():
    cells = np.array(place(ASAD_GRID, BIOSEMI_64))
    assert cells.shape == (10, 11)
    assert sorted(cells[cells >= 0]) == list(range(64))
    assert cells[4, 5] == 47
    positions = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    xyz = np.array(list(positions.values()))
    filled = cells >= 0
    mirrored = xyz[cells[:, ::-1][filled]] * [-1, 1, 1]
    np.testing.assert_allclose(xyz[cells[filled]], mirrored, atol=1e-6)
    rows, columns = np.nonzero(filled)
    assert np.corrcoef(columns, xyz[cells[filled], 0])[0, 1] > 0.9
    assert np.corrcoef(rows, xyz[cells[filled], 1])[0, 1] < -0.9


def test_eegmmidb_fits_the_grid_and_an_unknown_electrode_does_not():
    assert (np.array(place(ASAD_GRID, EEGMMIDB.ch_names)) >= 0).sum() == 64
    with pytest.raises(InputError, match="no cell for the electrodes FT9"):
        place(ASAD_GRID, ["Cz", "FT9"])


def test_windows_land_on_the_grid_with_zeros_in_empty_cells():
    signal = np.arange(1.0, 21).reshape(2, 10)
    grids = to_grid(gather(signal, np.array([6, 1]), 3), ((1, -1), (-1, 0)))
    assert grids.shape == (2, 3, 2, 2)
    assert grids[0, 2].tolist() == [[19, 0], [0, 9]]
    assert grids[1, 0].tolist() == [[12, 0], [0, 2]]


def test_only_whole_windows_are_cut_and_they_split_into_samples():
    windows = cut(np.array([7, 2, 3]), np.array([1, 0, 0]), 3)
    assert [column.tolist() for column in windows] == [[0, 0, 2], [0, 3, 0], [1, 1, 0]]
    samples = windows.take(slice(1, None)).split(3, 1)
    assert samples.trial.tolist() == [0, 0, 0, 2, 2, 2]
    assert samples.start.tolist() == [3, 4, 5, 0, 1, 2]
