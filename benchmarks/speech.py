"""A cross-validation of ``ridge`` against MNE and mTRFpy. Run nothing else meanwhile.

Each simulated subject has 10 trials of 50 s, on 64 electrodes at 64 Hz, and lags reach 250 ms. In
each of 5 folds, 6 trials train 13 penalties, 2 choose among them, those 8 are fitted again, and 2
are tested. Each contender runs in a fresh process, and is timed from signals in memory to scores.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import mne
import numpy as np
import scipy.signal
import tyro
from mne.decoding import ReceptiveField

from benchmarks.tables import collect, show
from jaxeeg.models.linear_speech import PENALTIES
from jaxeeg.models.registry import Context
from jaxeeg.models.ridge import ridge
from jaxeeg.scratch import Scratch
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import SPEECH
from jaxeeg.signal.windows import cut
from jaxeeg.training.classical import classical_trainer
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.profiling import Timers
from jaxeeg.training.source import InMemory

_N_TRIALS, _N_TIMES, _N_ELECTRODES, _RATE, _LAG_S = 10, 3200, 64, 64, 0.25
_N_LAGS = round(_LAG_S * _RATE) + 1


@dataclass(frozen=True)
class Settings:
    subjects: int = 5
    """The subjects. The slow contenders, which compile nothing, are timed on the first alone."""
    runs: int = 3
    """How often to time each. The figure is the median."""
    json: Path | None = None
    """Where to write the figures."""
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: time the slow contenders once."""


def simulated(seed: int) -> np.ndarray:
    """One subject's (trials, electrodes + 2, time), whose first envelope drives the EEG weakly."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((_N_TRIALS, _N_ELECTRODES + 2, _N_TIMES))
    x = scipy.signal.sosfilt(SPEECH.sections(), noise)
    mixing = rng.standard_normal((_N_ELECTRODES,) * 2) / np.arange(1, _N_ELECTRODES + 1)
    x[:, 4] += 0.15 * np.roll(x[:, -2], 8, 1)
    x[:, :-2] = mixing @ x[:, :-2]
    x[:, :-2] /= x[:, :-2].std()
    x[:, -2:] /= x[:, -2:].std()
    return x.astype(np.float32)


def _folds() -> Iterator[list[np.ndarray]]:
    """The trials that train, validate and test in each fold."""
    for first in range(0, _N_TRIALS, 2):
        yield np.split(np.roll(np.arange(_N_TRIALS), first), [6, 8])


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a.ravel(), b.ravel())[0, 1])


def _jaxeeg(x: np.ndarray) -> float:
    names = tuple(map(str, range(_N_ELECTRODES + 2)))
    model, source = ridge(Context(Cap(names[:-2], None, False), SPEECH)), InMemory(x, names, {})
    windows = cut(source.lengths, np.zeros(_N_TRIALS, int), 10 * _RATE)
    parts = ([windows.take(np.isin(windows.trial, some)) for some in fold] for fold in _folds())
    jobs = [Job(0, train, validation, test, None) for train, validation, test in parts]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder))
        trainer = classical_trainer(model, 10 * _RATE, jobs, source, Timers(), scratch, "ridge")
        fits = trainer.fit(jobs)
    return float(np.mean([fit.logits[:, 2] for fit in fits if isinstance(fit, Fitted)]))


def _cross_validate(fit: Callable[..., Any], score: Callable[..., float]) -> float:
    scores = []
    for train, validation, test in _folds():
        best = max(PENALTIES, key=lambda penalty: score(fit(train, penalty), validation))
        scores.append(score(fit(np.r_[train, validation], best), test))
    return float(np.mean(scores))


def _mne(x: np.ndarray) -> float:
    eeg, envelope = x[:, :-2].transpose(2, 0, 1), x[:, -2:-1].transpose(2, 0, 1)

    def fit(trials: np.ndarray, penalty: float) -> Any:
        field = ReceptiveField(-_LAG_S, 0, _RATE, estimator=penalty * len(trials) * _N_TIMES)
        return field.fit(eeg[:, trials], envelope[:, trials])

    return _cross_validate(fit, lambda f, t: _correlation(f.predict(eeg[:, t]), envelope[:, t]))


def _mtrf(x: np.ndarray) -> float:
    from mtrf.model import TRF
    from mtrf.stats import nested_crossval

    eeg, envelope = list(x[:, :-2].swapaxes(1, 2)), list(x[:, -2:-1].swapaxes(1, 2))
    penalties = list(PENALTIES * _N_TIMES / _RATE)
    found = nested_crossval(TRF(-1), envelope, eeg, _RATE, 0, _LAG_S, penalties, k=5, verbose=False)
    return float(np.mean(found[0]))


def _mtrf_parts(x: np.ndarray) -> float:
    from mtrf.matrices import lag_matrix

    lagged = [lag_matrix(trial[:-2].T, np.arange(1 - _N_LAGS, 1)) for trial in x]
    xx = np.array([m.T @ m for m in lagged])
    xy = np.array([m.T @ trial[-2] for m, trial in zip(lagged, x, strict=True)])
    means: dict[bytes, np.ndarray] = {}

    def fit(trials: np.ndarray, penalty: float) -> np.ndarray:
        if trials.tobytes() not in means:
            means[trials.tobytes()] = xx[trials].mean(0)
        matrix = means[trials.tobytes()] + penalty * _N_TIMES * np.eye(len(xy[0]), dtype=xx.dtype)
        return np.linalg.solve(matrix, xy[trials].mean(0)).astype(xx.dtype)

    def score(weights: np.ndarray, trials: np.ndarray) -> float:
        return _correlation(np.array([lagged[t] @ weights for t in trials]), x[trials, -2])

    return _cross_validate(fit, score)


_CONTENDERS = {
    "jaxeeg": _jaxeeg,
    "NumPy on mTRFpy's lag matrices": _mtrf_parts,
    "mTRFpy's nested_crossval": _mtrf,
    "MNE's ReceptiveField": _mne,
}
_SLOW = (_mtrf, _mne)


def _measure(name: str, n_subjects: int) -> dict[str, Any]:
    mne.set_log_level("error")
    subjects = [simulated(seed) for seed in range(1 if _CONTENDERS[name] in _SLOW else n_subjects)]
    start = time.perf_counter()
    scores = [_CONTENDERS[name](x) for x in subjects]
    seconds = (time.perf_counter() - start) / len(subjects)
    return {"contender": name, "seconds": seconds, "correlation": scores[0]}


def main(settings: Settings) -> None:
    def measure(name: str) -> dict[str, Any]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, name, settings.subjects).result()

    names = [name for name in _CONTENDERS if "mTRFpy" not in name or find_spec("mtrf")]
    cases = [
        name
        for run in range(settings.runs)
        for name in names
        if not (run and settings.quick and _CONTENDERS[name] in _SLOW)
    ]
    rows, table = collect(cases, measure, settings.json), []
    ours = median(row["seconds"] for row in rows if row["contender"] == "jaxeeg")
    for name in names:
        own = [row for row in rows if row["contender"] == name]
        seconds = [row["seconds"] for row in own]
        table.append(
            {
                "contender": name,
                "seconds a subject": f"{median(seconds):.2f}",
                "range": f"{min(seconds):.2f} to {max(seconds):.2f}",
                "times jaxeeg's": f"{median(seconds) / ours:.1f}",
                "first subject's correlation": f"{own[0]['correlation']:.3f}",
            }
        )
    show("Cross-validating ridge, on simulated data", table)


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, description=__doc__))
    except OSError as error:
        sys.exit(f"Error: {error}")
