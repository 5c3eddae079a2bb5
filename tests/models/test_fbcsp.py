import mne
import numpy as np
import pytest
import scipy.signal

from jaxeeg.models.fbcsp import BANDS, fbcsp
from jaxeeg.models.registry import Context
from jaxeeg.signal.preparation import Preparation

SFREQ = 200


def in_band(band):
    return fbcsp(Context(None, Preparation(SFREQ, band, 4, False, 1)))


def examples(tones, n=120):
    """Class c has a rhythm of ``tones[c]`` hertz from its own source, under average reference."""
    rng, labels = np.random.default_rng(0), np.arange(n) % len(tones)
    sources = rng.standard_normal((n, 8, 400))
    angles = 2 * np.pi * np.outer(np.take(tones, labels), np.arange(400)) / SFREQ
    sources[np.arange(n), labels] += np.sin(angles + rng.uniform(0, 6, (n, 1)))
    x = rng.standard_normal((8, 8)) @ sources
    return (x - x.mean(1, keepdims=True)).astype(np.float32), labels


def test_the_bank_is_the_papers_nine_bands_or_those_that_hold_data():
    assert BANDS[:3] + BANDS[-1:] == ((0.5, 8), (4, 12), (8, 16), (32, 40))
    x, _ = examples([10, 10], 2)
    assert in_band((0.5, 40)).features(x).shape == (2, 9, 8, 8)
    assert in_band((14, 31)).features(x).shape == (2, 6, 8, 8)


@pytest.mark.parametrize("tones", [(22, 22), (10, 22, 34, 10)])
def test_selects_each_classs_band_and_decodes_new_windows(tones):
    model, (x, labels) = in_band((0.5, 40)), examples(tones)
    fitted = model.fit(model.features(x[:80]), labels[:80])
    assert (model.logits(fitted, model.features(x[80:])).argmax(1) == labels[80:]).mean() > 0.9
    assert len(fitted["selected"]) == (1 if len(tones) == 2 else len(tones))
    for selected, tone in zip(fitted["selected"], tones, strict=False):
        assert (selected == selected[:, ::-1]).all() and 4 <= selected.sum() <= 8
        bands = [BANDS[i] for i in np.flatnonzero(selected.any(1))]
        assert any(low < tone < high for low, high in bands)


def test_a_bands_outer_filters_are_mnes_common_spatial_patterns():
    x, labels = examples((20, 20))
    x = x[:, :7].astype(float)
    model = in_band((0.5, 40))
    ours = model.fit(model.features(x), labels)["filters"][0, BANDS.index((16, 24))]
    x = scipy.signal.sosfiltfilt(
        scipy.signal.butter(3, (16, 24), "band", fs=SFREQ, output="sos"), x
    )
    with mne.use_log_level("error"):
        theirs = mne.decoding.CSP(2).fit(x, labels).filters_[:2]
    joined = np.hstack(list(x))
    correlations = np.corrcoef(ours[[0, -1]] @ joined, theirs @ joined)[:2, 2:]
    assert (np.abs(correlations).max(1) > 0.98).all()
