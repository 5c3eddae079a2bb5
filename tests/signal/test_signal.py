from dataclasses import replace

import mne
import numpy as np
import scipy.signal
import scipy.stats

from experiments import erp_multitask, shin_cascade
from experiments.kul_densenet import EXPERIMENT
from jaxeeg.data.channels import BIOSEMI_64
from jaxeeg.signal.windows import centre, cut
from tests.helpers import prepared

PREPARATION = EXPERIMENT.preparation


def test_preparation_is_a_causal_butterworth_then_a_z_score_across_channels():
    x = np.random.default_rng(0).standard_normal((8, 2000))
    filtered = scipy.signal.lfilter(*scipy.signal.butter(8, (14, 31), "band", fs=128), x)
    expected = scipy.stats.zscore(filtered, axis=0, ddof=1)
    np.testing.assert_allclose(prepared(PREPARATION, x, 128)[:, 400:], expected[:, 400:], atol=1e-3)


def test_zhangs_preparation_is_a_band_pass_and_an_average_reference_in_tens_of_microvolts():
    x = np.random.default_rng(0).standard_normal((4, 8000))
    filtered = scipy.signal.lfilter(*scipy.signal.butter(4, (0.5, 40), "band", fs=200), x)
    raw = mne.io.RawArray(filtered, mne.create_info(4, 200, "eeg"), verbose="error")
    expected = raw.set_eeg_reference(verbose="error").get_data() / 10
    ours = prepared(shin_cascade.EXPERIMENT.preparation, x, 200)
    np.testing.assert_allclose(ours[:, 4000:], expected[:, 4000:], atol=1e-5)


def test_the_erp_preparation_is_mnes_zero_phase_butterworth():
    preparation = erp_multitask.EXPERIMENT.preparation
    x, settings = (
        np.random.default_rng(0).standard_normal((2, 5000)),
        {"order": 4, "ftype": "butter"},
    )
    expected = mne.filter.filter_data(
        x, preparation.sfreq, 1, 45, method="iir", iir_params=settings, verbose="error"
    )
    ours = prepared(replace(preparation, average_reference=False, unit_uv=1), x, preparation.sfreq)
    np.testing.assert_allclose(ours[:, 1000:-1000], expected[:, 1000:-1000], atol=1e-5)


def test_preparation_ignores_the_unit_and_the_offset():
    x = np.random.default_rng(0).standard_normal((8, 800))
    moved = prepared(PREPARATION, 1e-6 * (x + 4000 * np.arange(8)[:, None]), 160)
    np.testing.assert_allclose(moved, prepared(PREPARATION, x, 160), atol=1e-4)


def test_resampling_keeps_a_tone_in_the_band_and_drops_one_outside():
    t = np.arange(5000) / 500
    x = np.random.default_rng(0).normal(0, 0.1, (32, len(t)))
    x[0] += 0.1 * np.sin(2 * np.pi * 20 * t) + 10 * np.sin(2 * np.pi * 5 * t)
    y = prepared(PREPARATION, x, 500)
    assert y.shape == (32, 1280)
    assert np.abs(np.fft.rfft(y[0])).argmax() == 200


def test_the_channel_order_is_mnes_biosemi64():
    assert list(BIOSEMI_64) == mne.channels.make_standard_montage("biosemi64").ch_names


def test_overlapping_windows_are_numpys_sliding_ones():
    lengths = np.array([11, 3, 4])
    windows = cut(lengths, np.zeros(3, int), 4, hop=2)
    sliding = np.lib.stride_tricks.sliding_window_view(np.arange(11), 4)[::2]
    assert windows.start.tolist() == [*sliding[:, 0], 0]
    assert windows.trial.tolist() == [0, 0, 0, 0, 2]


def test_a_centred_window_lies_around_its_trials_middle():
    windows = centre(np.array([10, 3, 4]), np.array([1, 0, 0]), 4)
    assert [column.tolist() for column in windows] == [[0, 2], [3, 0], [1, 0]]


def test_only_whole_windows_are_cut_and_they_split_into_samples():
    windows = cut(np.array([7, 2, 3]), np.array([1, 0, 0]), 3)
    assert [column.tolist() for column in windows] == [[0, 0, 2], [0, 3, 0], [1, 1, 0]]
    samples = windows.take(slice(1, None)).split(3, 1)
    assert samples.trial.tolist() == [0, 0, 0, 2, 2, 2]
    assert samples.start.tolist() == [3, 4, 5, 0, 1, 2]
