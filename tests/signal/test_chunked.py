from itertools import count

import numpy as np
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.signal.cap import Cap
from jaxeeg.signal.chunked import ChunkedWindows, OnlinePreprocessor
from jaxeeg.signal.preparation import Preparation

SIGNAL = np.random.default_rng(0).standard_normal((2, 3000)) + 50
CUTS = st.lists(st.integers(0, 3000), max_size=12).map(sorted)


@given(CUTS, st.sampled_from([100, 128, 160, 250, 256, 511.7]), st.booleans())
def test_chunks_of_any_size_are_filtered_as_the_whole_is(cuts, sfreq, zero_phase):
    preparation = Preparation(128, (14, 31), 2, False, 1, zero_phase)
    chunked = OnlinePreprocessor(preparation, Cap.standard(["C3", "C4"]), sfreq)
    parts = [chunked.push(chunk) for chunk in np.split(SIGNAL, cuts, 1)]
    parts.append(chunked.push(SIGNAL[:, :0], is_last=True))
    up, down = preparation.ratio(sfreq).as_integer_ratio()
    whole = scipy.signal.resample_poly(SIGNAL - SIGNAL[:, :1], up, down, axis=1)
    forwards = scipy.signal.sosfilt(preparation.sections(), whole)
    expected = preparation.both_ways(whole) if zero_phase else forwards
    np.testing.assert_allclose(np.hstack(parts), expected, atol=1e-6)


@given(CUTS, st.integers(1, 900), st.integers(1, 900))
def test_windows_are_slices_of_the_whole(cuts, n_times, hop):
    windows = ChunkedWindows(count(0, hop), n_times)
    found = [pair for chunk in np.split(SIGNAL, cuts, 1) for pair in windows.push(chunk)]
    assert [start for start, _ in found] == list(range(0, 3001 - n_times, hop))
    assert all((own == SIGNAL[:, start : start + n_times]).all() for start, own in found)
