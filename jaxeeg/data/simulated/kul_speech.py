"""Simulated speech for KUL's stories, and each subject's response to both talkers.

The response has a file of its own, which only a model of speech reads. So the files of EEG, and
every other model's results, are the same with speech and without.
"""

import math
from pathlib import Path

import numpy as np
import scipy.io.wavfile
import scipy.signal

from jaxeeg.data.datasets import kul
from jaxeeg.data.datasets.kul_speech import STIMULI, TRACKS, response_name, wav_name
from jaxeeg.data.io.matfile import write_simulated
from jaxeeg.data.simulated.head import scalp_maps
from jaxeeg.data.simulated.settings import Simulation
from jaxeeg.files import atomic_path
from jaxeeg.signal.envelope import AUDIO_RATE

SFREQ = 128
"""The rate of the simulated EEG, in hertz."""

_AUDITORY = np.array([[-0.050, 0.010, 0.040], [0.050, 0.010, 0.040]])
"""The places of the response, left and right."""
_PEAKS = ((0.05, 0.015, 0.5), (0.10, 0.020, -1.0), (0.18, 0.030, 0.8))
"""The latency and width in seconds, and the height, of the response's P1, N1 and P2."""
_RESPONSE_UV = 0.4
"""The response to one talker at a gain of 1, as its root mean square over the electrodes."""
_SYLLABLES_HZ = 4


def speech_paths(folder: Path, simulation: Simulation) -> list[Path]:
    """The files that `add_speech` writes: one for each track, and then one for each subject."""
    names = [wav_name(*track, simulated=True) for track in TRACKS]
    names += [response_name(f"S{n}") for n in range(1, simulation.subjects + 1)]
    return [folder / STIMULI.folder / name for name in names]


def add_speech(folder: Path, simulation: Simulation) -> None:
    """Write those of the `speech_paths` that are missing. There must be one writer at a time."""
    paths = speech_paths(folder, simulation)
    if all(path.exists() for path in paths):
        return
    paths[0].parent.mkdir(exist_ok=True)
    n_times, loudness = math.ceil(min(simulation.seconds, kul.TRIAL_S) * SFREQ), {}
    for track, path in zip(TRACKS, paths, strict=False):
        rng = np.random.default_rng([simulation.seed, 0, *track])
        loudness[track] = _loudness(rng, n_times)
        if not path.exists():
            with atomic_path(path) as partial:
                scipy.io.wavfile.write(partial, AUDIO_RATE, _sound(rng, loudness[track]))
    courses = _courses(loudness, simulation.attention)
    for number, path in enumerate(paths[len(TRACKS) :], 1):
        if not path.exists():
            scalp_map = _scalp_map(np.random.default_rng([simulation.seed, number, 1]))
            with atomic_path(path) as partial:
                write_simulated(partial, {"response": {"scalp_map": scalp_map, "courses": courses}})


def _loudness(rng: np.random.Generator, n_times: int) -> np.ndarray:
    """A talker's envelope of shape (time,), which swells with syllables and falls in pauses."""
    freqs = np.fft.rfftfreq(n_times, 1 / SFREQ)
    spectrum = np.exp(-0.5 * ((freqs - _SYLLABLES_HZ) / 2.5) ** 2) * (freqs > 0)
    swell = np.fft.irfft(np.fft.rfft(rng.standard_normal(n_times)) * spectrum, n_times)
    return np.maximum(1 + swell / swell.std(), 0.05)


def _sound(rng: np.random.Generator, loudness: np.ndarray) -> np.ndarray:
    """16-bit noise of shape (samples,) with this envelope, and a spectrum that falls off."""
    times = np.arange(math.ceil(len(loudness) * AUDIO_RATE / SFREQ)) * SFREQ / AUDIO_RATE
    noise = scipy.signal.lfilter([1], [1, -0.7], rng.standard_normal(len(times)))
    # The ear compresses an amplitude to the power 0.6.
    sound = noise * np.interp(times, np.arange(len(loudness)), loudness ** (1 / 0.6))
    return np.round(30_000 * sound / np.abs(sound).max()).astype(np.int16)


def _courses(loudness: dict[tuple[int, int], np.ndarray], attention: float) -> np.ndarray:
    """The response to both talkers in each main trial, shape (trials, time), in microvolts.

    As in KUL, the first four trials attend to each part's track 1, and the next four to track 2.
    """
    lags_s = np.arange(SFREQ // 3) / SFREQ
    latencies, widths, heights = np.transpose(_PEAKS)
    kernel = np.exp(-0.5 * ((lags_s[:, None] - latencies) / widths) ** 2) @ heights
    evoked = {track: np.convolve(x - x.mean(), kernel)[: len(x)] for track, x in loudness.items()}
    evoked = {track: _RESPONSE_UV * x / x.std() for track, x in evoked.items()}
    courses = [
        (1 + attention) * evoked[part, track] + (1 - attention) * evoked[part, 3 - track]
        for track in (1, 2)
        for part in range(1, 5)
    ]
    return np.array(courses, np.float32)


def _scalp_map(rng: np.random.Generator) -> np.ndarray:
    """One subject's map of the response, shape (64,), with a root mean square of 1."""
    places = _AUDITORY + rng.normal(0, 0.004, _AUDITORY.shape)
    both = scalp_maps(kul.BIOSEMI_64, places, rng).sum(1)
    return both / np.sqrt(np.mean(both**2))
