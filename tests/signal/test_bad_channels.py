import mne
import numpy as np

from jaxeeg.data.datasets.kul import KUL
from jaxeeg.signal.bad_channels import can_interpolate, find_bad, interpolate
from jaxeeg.signal.cap import Cap


def smooth_field():
    """(64, time): a few patterns that vary slowly over the scalp."""
    xyz = KUL.cap.xyz() / 0.095
    maps = np.column_stack([np.ones(64), xyz, xyz * xyz[:, [1, 2, 0]]])
    return maps @ np.random.default_rng(0).standard_normal((7, 500))


def test_a_noisy_and_a_flat_channel_are_found_and_restored():
    clean = smooth_field()
    signal, rows = clean.copy(), [KUL.cap.names.index(name) for name in ("C3", "Pz")]
    signal[rows[0]] += np.random.default_rng(1).normal(0, 20, 500)
    signal[rows[1]] = 0
    is_bad = find_bad(signal.std(1), 2)
    assert np.flatnonzero(is_bad).tolist() == rows
    repaired = interpolate(signal, KUL.cap, is_bad)
    np.testing.assert_array_equal(repaired[~is_bad], clean[~is_bad])
    assert (repaired - clean)[is_bad].std() < 0.03 * clean.std()


def test_interpolation_is_mnes_on_its_own_montage():
    signal = smooth_field() + np.random.default_rng(1).normal(0, 0.1, (64, 500))
    raw = mne.io.RawArray(
        signal.copy(), mne.create_info(list(KUL.cap.names), 1, "eeg"), 0, "auto", "error"
    )
    raw.set_montage("biosemi64").info["bads"] = ["FC1"]
    expected = raw.interpolate_bads(verbose="error").get_data()
    ours = interpolate(signal, KUL.cap, np.array(KUL.cap.names) == "FC1")
    assert np.abs(ours - expected).max() < 0.1 * signal.std()


def test_too_few_good_channels_are_not_interpolated_from():
    cap = Cap.standard(["TP9", "AF7", "AF8", "TP10"])
    assert can_interpolate(cap, np.array([True, False, False, False]))
    assert not can_interpolate(cap, np.array([True, True, False, False]))
