"""Simulated EEG, written as files in KUL's layout.

Dipoles in a spherical head are projected onto the BioSemi cap. Three kinds add up:

- a 1/f background, fixed for each subject;
- an alpha and a beta rhythm in each parietal lobe, stronger on the attended side;
- a fingerprint: a few rhythms whose place and frequency are drawn afresh for each trial. They say
  nothing of attention, but let a decoder recognise the trial, as real recordings do.
"""

import math
from dataclasses import asdict, dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy.fft
import scipy.io

from jaxeeg.data import kul
from jaxeeg.errors import InputError
from jaxeeg.files import atomic_folder, digest, lock_for

_REVISION = 1
"""Part of the cache key. Raise it when the same settings give different files."""
_SFREQ = 128
_N_BACKGROUND = 48
_N_FINGERPRINT = 3
_N_REPEATS = 12
_REPEAT_SHARE = 124 / 389
_PARIETAL = np.array([[-0.040, -0.035, 0.045], [0.040, -0.035, 0.045]])
"""Left and right, in metres from the centre of the head."""
_LIMITS = {
    "subjects": (1, len(kul.KUL.files)),
    "seconds": (1, 3600),
    "attention": (0, 1),
    "fingerprint": (0, 100),
    "seed": (0, 2**32 - 1),
}


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What to simulate."""

    subjects: int = 1
    """How many subjects, at most KUL's 16."""
    seconds: float = 8.0
    """The length of each of the 8 main trials. KUL's are used up to 360 s."""
    attention: float = 0.7
    """From 0 (the label leaves no trace) to 1 (only the attended side has the rhythms)."""
    fingerprint: float = 1.0
    """The strength of each trial's own rhythms; 0 for none."""
    seed: int = 0
    """The same seed gives the same files."""


def simulate_kul(folder: str | PathLike[str], simulation: Simulation | None = None) -> None:
    """Write simulated ``S1.mat``, ``S2.mat``... into ``folder``. Existing files are never replaced.

    Each file is marked as simulated, and every run on it says so.
    """
    simulation = simulation or Simulation()
    for name, (low, high) in _LIMITS.items():
        if not low <= (value := getattr(simulation, name)) <= high:
            raise InputError(f"simulation.{name} must be from {low} to {high}; got {value}.")
    paths = [Path(folder, f"S{n}.mat") for n in range(1, simulation.subjects + 1)]
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and may be real data. Simulate into a new folder.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, path in enumerate(paths, 1):
        with path.open("wb") as file:
            scipy.io.savemat(file, {"trials": _subject(number, simulation)})
            # SciPy puts the time in the header's text, which would change the checksum.
            file.seek(0)
            file.write(b"MATLAB 5.0 MAT-file, simulated by jaxeeg".ljust(116))


def simulated_folder(cache_folder: Path, simulation: Simulation) -> Path:
    """A folder with this simulation's files, made once."""
    folder = cache_folder / "simulated" / f"kul-{digest(_REVISION, asdict(simulation))}"
    with lock_for(folder):
        if not folder.exists():
            with atomic_folder(folder) as partial:
                simulate_kul(partial, simulation)
    return folder


def _subject(number: int, simulation: Simulation) -> np.ndarray:
    """A 1x20 cell array of trials: two experiments of four, then the repeats."""
    rng = np.random.default_rng([simulation.seed, number])
    n_trials = kul.N_TRIALS + _N_REPEATS
    parietal = _PARIETAL + rng.normal(0, 0.004, _PARIETAL.shape)
    others = _random_positions(rng, _N_BACKGROUND + n_trials * _N_FINGERPRINT)
    maps = _scalp_maps(np.concatenate([parietal, others]), rng)
    shared, fingerprints = np.split(maps, [2 + _N_BACKGROUND], axis=1)
    ears = [ear for _ in range(2) for ear in rng.permutation(list("LLRR"))]

    cells = np.empty((1, n_trials), object)
    for i, own in enumerate(np.split(fingerprints, n_trials, axis=1)):
        is_repeat = i >= kul.N_TRIALS
        ear = str(ears[i % 4 if is_repeat else i])
        n_times = math.ceil(simulation.seconds * _SFREQ * (_REPEAT_SHARE if is_repeat else 1))
        eeg = np.hstack([shared, own]) @ _sources(rng, n_times, ear, simulation)
        eeg += 0.5 * rng.standard_normal(eeg.shape, np.float32)
        cells[0, i] = _fields(number, i, ear, eeg)
    return cells


def _sources(rng: np.random.Generator, n_times: int, ear: str, sim: Simulation) -> np.ndarray:
    """(sources, time) in microvolts at the scalp: parietal, background, then fingerprint."""
    freqs = np.fft.rfftfreq(n_times, 1 / _SFREQ)

    def peak(centre: float | np.ndarray, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((freqs - centre) / width) ** 2)

    def noise(spectra: np.ndarray) -> np.ndarray:
        spectra = spectra / np.sqrt(np.mean(spectra**2, axis=1, keepdims=True))
        white = rng.standard_normal((len(spectra), n_times), np.float32)
        return scipy.fft.irfft(scipy.fft.rfft(white) * spectra.astype(np.float32), n_times)

    towards_left = sim.attention if ear == "L" else -sim.attention
    gains = np.array([[1 + towards_left], [1 - towards_left]], np.float32)
    rhythms = np.tile(peak(10, 1.5) + 0.7 * peak(21, 4), (2, 1))
    pink = np.tile(np.maximum(freqs, 0.5) ** -0.5, (_N_BACKGROUND, 1))
    own = peak(rng.uniform(15, 30, (_N_FINGERPRINT, 1)), 2)
    return np.vstack([5 * gains * noise(rhythms), noise(pink), sim.fingerprint * noise(own)])


def _random_positions(rng: np.random.Generator, n: int) -> np.ndarray:
    """Points at about the depth of the cortex, in the upper half of the head."""
    directions = rng.standard_normal((n, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions * rng.uniform(0.05, 0.075, (n, 1))


@cache
def _head() -> tuple[mne.Info, mne.bem.ConductorModel]:
    info = mne.create_info(list(kul.BIOSEMI_64), _SFREQ, "eeg")
    info.set_montage("biosemi64")
    return info, mne.make_sphere_model("auto", "auto", info, verbose="error")


def _scalp_maps(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(channels, dipoles), each with an RMS of 1, for roughly radial dipoles."""
    info, sphere = _head()
    directions = positions + rng.normal(0, 0.015, positions.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    space = mne.setup_volume_source_space(
        pos={"rr": positions + sphere["r0"], "nn": directions}, verbose="error"
    )
    forward = mne.make_forward_solution(info, None, space, sphere, meg=False, verbose="error")
    gain = forward["sol"]["data"].reshape(len(info.ch_names), len(positions), 3)
    maps = np.einsum("cdk,dk->cd", gain, directions)
    return (maps / np.sqrt(np.mean(maps**2, axis=0))).astype(np.float32)


def _fields(number: int, index: int, ear: str, eeg: np.ndarray) -> dict[str, Any]:
    experiment, part = min(index // 4, 2) + 1, index % 4 + 1
    track = 2 if experiment == 2 else 1
    condition = ("hrtf", "dry")[index % 2]
    left_track = track if ear == "L" else 3 - track
    prefix = "rep_" if experiment == 3 else ""
    stimuli = [f"{prefix}part{part}_track{t}_{condition}.wav" for t in (left_track, 3 - left_track)]
    return {
        "RawData": {"EegData": eeg.T, "Channels": np.arange(1.0, len(eeg) + 1)},
        "FileHeader": {
            "SampleRate": float(_SFREQ),
            "Channels": np.array([(name,) for name in kul.BIOSEMI_64], [("Label", object)]),
            "ElectrodeCap": "BioSemi64",
            "Simulated": 1.0,
        },
        "TrialID": float(index + 1),
        "attended_ear": ear,
        "stimuli": np.array(stimuli, object).reshape(2, 1),
        "condition": condition,
        "experiment": float(experiment),
        "part": float(part),
        "attended_track": float(track),
        "repetition": float(experiment == 3),
        "subject": f"S{number}",
    }
