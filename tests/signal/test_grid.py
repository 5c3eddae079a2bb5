import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg import InputError
from jaxeeg.data.datasets.eegmat import EEGMAT
from jaxeeg.data.datasets.eegmmidb import EEGMMIDB
from jaxeeg.data.datasets.kul import KUL
from jaxeeg.data.datasets.shin import SHIN
from jaxeeg.signal.cap import Cap, standard_points
from jaxeeg.signal.grid import ADS_GRID, ASAD_GRID, SHIN_GRID, place, to_grid
from jaxeeg.training.batches import gather


def assert_follows_the_scalp(grid, xyz, least):
    cells = np.array(grid.cells)
    rows, columns = np.nonzero(cells >= 0)
    assert sorted(cells[rows, columns]) == list(range(len(xyz)))
    assert np.corrcoef(columns, xyz[cells[rows, columns], 0])[0, 1] > least
    assert np.corrcoef(rows, xyz[cells[rows, columns], 1])[0, 1] < -least


def positions(montage, names=None):
    known = mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]
    return np.array([known[name] for name in names or known])


def test_xus_grid_follows_the_scalp_and_is_symmetric():
    grid, xyz = place(ASAD_GRID, KUL.cap), positions("biosemi64")
    assert (grid.shape, grid.cells[4][5], grid.by_position) == ((10, 11), 47, ())
    assert_follows_the_scalp(grid, xyz, 0.9)
    cells = np.array(grid.cells)
    mirrored = xyz[cells[:, ::-1][cells >= 0]] * [-1, 1, 1]
    np.testing.assert_allclose(xyz[cells[cells >= 0]], mirrored, atol=1e-6)


@pytest.mark.parametrize("shape", [(6, 7), (8, 7), (9, 9), (10, 11)])
def test_the_four_sizes_of_zhangs_table_3(shape):
    grid = place(SHIN_GRID, SHIN.cap, shape)
    assert grid.shape == shape
    assert len(grid.by_position) == (0 if shape == (9, 9) else 28)
    assert_follows_the_scalp(grid, positions("colin27_1005", SHIN.cap.names), 0.93)


def test_electrodes_that_a_layout_lacks_take_the_nearest_free_cells():
    grid = place(SHIN_GRID, EEGMAT.cap)
    assert grid.by_position == ("F3", "F4", "F7", "F8", "Fz")
    assert_follows_the_scalp(grid, positions("colin27_1005", EEGMAT.cap.names), 0.95)
    grid = place(ADS_GRID, EEGMMIDB.cap)
    assert set(grid.by_position) == {"Fpz", "FCz", "T9", "T10"}
    assert grid.names(EEGMMIDB.cap)[1][:3].count("T9") == 1


def test_a_large_cap_with_its_own_positions_gets_a_larger_grid():
    info = mne.create_info([f"E{n}" for n in range(1, 129)], 100, "eeg")
    xyz = np.array([ch["loc"][:3] for ch in info.set_montage("GSN-HydroCel-128")["chs"]])
    grid = place(ADS_GRID, Cap.measured(info.ch_names, xyz))
    assert grid.shape == (12, 12)
    assert_follows_the_scalp(grid, xyz, 0.8)


@given(
    names=st.lists(
        st.sampled_from(sorted(standard_points())), min_size=1, max_size=90, unique=True
    ),
    layout=st.sampled_from([ASAD_GRID, SHIN_GRID, ADS_GRID]),
)
def test_any_cap_gets_one_cell_for_each_electrode(names, layout):
    cells = np.array(place(layout, Cap.standard(names)).cells)
    assert sorted(cells[cells >= 0]) == list(range(len(names)))


def test_a_cap_without_positions_has_no_grid():
    with pytest.raises(InputError, match=r"positions.*ch1.*eegnet"):
        place(ADS_GRID, Cap(("ch1", "ch2"), None, False))


def test_windows_land_on_the_grid_with_zeros_in_empty_cells():
    signal = np.arange(1.0, 21).reshape(2, 10)
    grids = to_grid(gather(signal, np.array([6, 1]), 3), ((1, -1), (-1, 0)))
    assert grids.shape == (2, 3, 2, 2)
    assert grids[0, 2].tolist() == [[19, 0], [0, 9]]
    assert grids[1, 0].tolist() == [[12, 0], [0, 2]]
