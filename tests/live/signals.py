"""The first release's decoders and recording, and ways to compare decisions on it."""

import mne
import numpy as np

from tests.helpers import FIXTURES

RELEASE = FIXTURES / "release_v1"
RECORDING = RELEASE / "study" / "simulated.edf"
RIEMANN = RELEASE / "run" / "checkpoints" / "riemann-1s-trial-A-seed0-fold0"
NAMES = ["Fz", "C3", "C4", "Pz"]
SFREQ = 100


def microvolts(seconds=48):
    raw = mne.io.read_raw(RECORDING, verbose="error")
    return 1e6 * raw.get_data(NAMES)[:, : round(seconds * SFREQ)]


def predicted(decoder, *stretches, **options):
    """The start and the probability of left that predict gives, with the stretches end to end."""
    found, first_s = [], 0
    for signal in stretches:
        decisions = decoder.predict(signal, sfreq=SFREQ, unit="uV", **options)
        found += [(first_s + d.start_s, d.probabilities["left"]) for d in decisions]
        first_s += signal.shape[1] / SFREQ
    return np.array(found)


def printed(rows):
    return np.array([(float(row["start_s"]), float(row["score_left"])) for row in rows])
