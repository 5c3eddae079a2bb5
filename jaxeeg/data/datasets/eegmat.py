"""PhysioNet's EEG during mental arithmetic (Zyma et al. 2019): rest against serial subtraction."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.datasets.hosts import physionet
from jaxeeg.data.io.edf import read_edf, sniff_edf
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.files import seed_of
from jaxeeg.signal.cap import Cap

_CLASSES = ("rest", "arithmetic")
_TRIAL_S = 60.0
"""Rest lasts three times as long as the task, whose last two seconds are padding."""
_SEGMENT_S = (1, 6)
"""About the range of PhyAAt's sentences."""
_ELECTRODES = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz"


def _read(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    for label, (name, path) in enumerate(zip(_CLASSES, paths, strict=True)):
        raw = read_edf(path)
        sfreq = raw.info["sfreq"]
        signal = raw.get_data(stop=min(round(_TRIAL_S * sfreq), raw.n_times)) * 1e6
        duration_s = signal.shape[1] / sfreq
        trial = Trial(subject, name, label, group=name, story="", start_s=0, duration_s=duration_s)
        yield Recording(str(path), signal, sfreq, tuple(raw.ch_names), (trial,))


def _read_segments(subject: str, paths: Sequence[Path]) -> Iterator[Recording]:
    """Yield one subject's two recordings, cut into scored segments of random lengths.

    Both are cut at the same times, so a segment's length says nothing.
    """
    lengths = np.random.default_rng(seed_of(subject)).uniform(*_SEGMENT_S, round(_TRIAL_S))
    # On sixteenths of a second, so that no two segments share a sample once they are resampled.
    lengths = np.round(16 * lengths) / 16
    spans = list(zip((lengths.cumsum() - lengths).tolist(), lengths.tolist(), strict=True))
    for recording in _read(subject, paths):
        (whole,) = recording.trials
        scored = replace(whole, score=100.0 * whole.label)
        segments = tuple(
            replace(scored, name=f"{whole.name}-{number}", start_s=start_s, duration_s=length_s)
            for number, (start_s, length_s) in enumerate(spans, 1)
            if start_s + length_s <= whole.duration_s
        )
        yield replace(recording, trials=segments)


EEGMAT = Dataset(
    name="eegmat",
    classes=_CLASSES,
    cap=Cap.standard(_ELECTRODES.split()),
    files={f"Subject{n:02}": (f"Subject{n:02}_1.edf", f"Subject{n:02}_2.edf") for n in range(36)},
    max_trial_s=_TRIAL_S,
    sniff=sniff_edf,
    read=_read,
    origin=physionet("eegmat"),
)
EEGMAT_SEGMENTS = replace(
    EEGMAT, max_trial_s=_SEGMENT_S[1], read=_read_segments, score_range=(0, 100)
)
"""Segments of unequal length, scored 0 at rest and 100 in arithmetic."""
