"""Simulated listeners: speech-like envelopes, and EEG that follows the attended one."""

import numpy as np
import scipy.signal

from tests.recordings import NAMES

RATE = 64


def envelope(seed, seconds=30):
    noise = np.random.default_rng(seed).standard_normal(round(seconds * RATE))
    return np.exp(2 * scipy.signal.sosfilt(scipy.signal.butter(2, 6, fs=RATE, output="sos"), noise))


def listening(attended, seed, strength=1.0):
    """EEG in microvolts, (electrodes, time), which follows ``attended`` 125 ms later."""
    pattern = np.random.default_rng(0).standard_normal((len(NAMES), 1))
    noise = np.random.default_rng([1, seed]).standard_normal((len(NAMES), len(attended)))
    return 10 * noise + strength * pattern * np.roll(attended - attended.mean(), 8)


def study(folder, n_trials=4, subjects="AB", shared=False, talkers=2, strength=1.5, label=False):
    """A manifest of trials of 30 s. Subjects hear the same, and with ``shared`` so do trials."""
    columns = ["attended_audio", "other_audio"][:talkers]
    lines = [",".join(["file", "subject", *columns, *["label"] * label])]
    for number, subject in enumerate(subjects):
        for trial in range(n_trials):
            name = f"{subject}{trial}"
            both = [envelope(2 * trial * (not shared) + talker) for talker in range(talkers)]
            eeg = listening(both[0], 100 * number + trial, strength)
            np.savez(folder / f"{name}.npz", data=eeg, fs=RATE, labels=NAMES)
            audio = [f"{name}-{talker}.npy" for talker in range(talkers)]
            for file, values in zip(audio, both, strict=True):
                np.save(folder / file, values * (1 + number))
            side = [["left", "right"][trial % 2]] * label
            lines.append(",".join([f"{name}.npz", subject, *audio, *side]))
    (folder / "manifest.csv").write_text("\n".join(lines) + "\n")
    return folder / "manifest.csv"
