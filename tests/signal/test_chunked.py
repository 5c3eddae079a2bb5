from dataclasses import replace
from itertools import count

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxeeg.signal.chunked import ChunkedFilter, ChunkedWindows
from jaxeeg.signal.preparation import ASAD

SIGNAL = np.random.default_rng(0).standard_normal((2, 3000)) + 50
CUTS = st.lists(st.integers(0, 3000), max_size=12).map(sorted)


@given(CUTS, st.sampled_from([100, 128, 160, 250, 256, 511.7]), st.booleans())
def test_chunks_of_any_size_are_filtered_as_the_whole_is(cuts, sfreq, zero_phase):
    preparation = replace(ASAD, order=2, zero_phase=zero_phase)
    chunked = ChunkedFilter(preparation, sfreq, 2)
    parts = [chunked.push(chunk) for chunk in np.split(SIGNAL, cuts, 1)]
    parts.append(chunked.push(SIGNAL[:, :0], is_last=True))
    np.testing.assert_allclose(np.hstack(parts), preparation.filter(SIGNAL, sfreq), atol=1e-7)


@given(CUTS, st.integers(1, 900), st.integers(1, 900))
def test_windows_are_slices_of_the_whole(cuts, n_times, hop):
    windows = ChunkedWindows(count(0, hop), n_times)
    found = [pair for chunk in np.split(SIGNAL, cuts, 1) for pair in windows.push(chunk)]
    assert [start for start, _ in found] == list(range(0, 3001 - n_times, hop))
    assert all((own == SIGNAL[:, start : start + n_times]).all() for start, own in found)
