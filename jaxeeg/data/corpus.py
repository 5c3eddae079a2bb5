"""The prepared trials of a run's subjects: indexed in memory, with their signals left on disk."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache as remembering
from functools import cached_property
from itertools import groupby
from pathlib import Path

import joblib
import numpy as np

from jaxeeg.data import store
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.recording import Recording, Trial, check_rate
from jaxeeg.errors import InputError
from jaxeeg.files import digest, file_sha256, lock_for, safe_name
from jaxeeg.scratch import Scratch
from jaxeeg.signal.alignment import Alignment, whitening
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.chunked import OnlinePreprocessor
from jaxeeg.signal.preparation import Preparation
from jaxeeg.signal.scores import to_scale
from jaxeeg.signal.windows import WHOLE, Windows, n_samples

log = logging.getLogger(__name__)

_REVISION = 3
"""Part of every cache key. Raise it when a reader or the preparation gives different numbers."""


@dataclass(frozen=True)
class Corpus:
    """Trials in subject order, with each one's length in samples.

    Attributes:
        checksums: The SHA-256 of each input file, by name.
        folders: Where each subject's signals are stored.
        names: The names of the values of each key of the `metadata`.
        notes: What was odd about the files or left out of them, and for which subjects.
        aligns: Models see each subject's signal whitened; see `aligned_for`.
        scratch: Where each subject's signal waits once it has been read, for every fold to share.
        others: The same trials under each further preparation that the run has.
    """

    trials: tuple[Trial, ...]
    lengths: np.ndarray
    preparation: Preparation
    cap: Cap
    classes: tuple[str, ...]
    checksums: Mapping[str, str]
    folders: Mapping[str, Path]
    names: Mapping[str, tuple[str, ...]]
    notes: Mapping[str, Sequence[str]]
    score_range: tuple[float, float] | None = None
    aligns: bool = False
    scratch: Scratch = field(default_factory=Scratch)
    others: Mapping[Preparation, "Corpus"] = field(default_factory=dict)
    _rows: tuple[int, ...] = ()
    _whitens: bool = False
    _alignment: tuple[Alignment, int] | None = None
    _numbers_subjects: bool = False

    @cached_property
    def metadata(self) -> dict[str, np.ndarray]:
        """The trials' targets and conditions, each of shape (trials,). Scores run from 0 to 100."""
        metadata = {key: np.array([getattr(t, key) for t in self.trials]) for key in self.names}
        metadata = {
            key: to_scale(values, self.score_range) if key == "score" else values.astype(np.int32)
            for key, values in metadata.items()
        }
        if self._numbers_subjects:
            numbers = {subject: number for number, subject in enumerate(self.folders)}
            metadata["subject"] = np.array([numbers[t.subject] for t in self.trials], np.int32)
        if self._alignment:
            matrices = {s: np.array(self._whitening(s, *self._alignment)) for s in self.folders}
            metadata["whitening"] = np.fromiter((matrices[t.subject] for t in self.trials), object)
        return metadata

    @property
    def simulated(self) -> bool:
        return any(trial.simulated for trial in self.trials)

    @property
    def ch_names(self) -> tuple[str, ...]:
        return self.cap.names

    @property
    def sfreq(self) -> float:
        return self.preparation.sfreq

    def prepared_as(self, preparation: Preparation) -> "Corpus":
        """The corpus with the signals of its own preparation, or of one of the ``others``."""
        if preparation == self.preparation:
            return self
        other = self.others[preparation]
        return replace(self, preparation=preparation, folders=other.folders, lengths=other.lengths)

    def windows_as(self, preparation: Preparation, windows: Windows, window_s: float) -> Windows:
        """This corpus's ``windows``, counted in samples at the rate of that ``preparation``."""
        if (sfreq := preparation.sfreq) == self.sfreq:
            return windows
        lengths = self.others[preparation].lengths
        return windows.at_rate(sfreq / self.sfreq, lengths, n_samples(window_s, sfreq))

    def restricted_to(self, rows: Sequence[int]) -> "Corpus":
        """The corpus as if only these electrodes had been prepared, so that no other has a say."""
        names = tuple(self.cap.names[row] for row in rows)
        points = self.cap.points and tuple(self.cap.points[row] for row in rows)
        return replace(self, cap=Cap(names, points, self.cap.is_standard), _rows=tuple(rows))

    def aligned_for(
        self, extra_inputs: Collection[str], window_s: float, alignment: Alignment | None = None
    ) -> "Corpus":
        """The corpus as a model with these ``extra_inputs`` sees it, aligned if the run is.

        A model with an ``alignment`` of its own finds what that gives for each subject among the
        metadata, as ``whitening``. Any other gets signals that are whitened already.
        """
        own = replace(self, _numbers_subjects=True) if "subject" in extra_inputs else self
        if not self.aligns:
            return own
        if alignment:
            return replace(own, _alignment=(alignment, n_samples(window_s, self.sfreq)))
        return replace(own, _whitens=True)

    def signals(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The (channels, time) signal of each trial, holding one subject in memory at a time."""
        for subject, of_subject in groupby(indices, lambda i: self.trials[i].subject):
            joined = self._joined(subject)
            signals = (joined[:, self._spans[i]] for i in of_subject)
            if self._whitens:
                matrix = self._whitening(subject, whitening, WHOLE).astype(np.float32)
                signals = (np.matmul(matrix, signal) for signal in signals)
            yield from signals

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each trial lies in its subject's `_joined` signal."""
        ends, spans = dict.fromkeys(self.folders, 0), []
        for trial, length in zip(self.trials, self.lengths.tolist(), strict=True):
            spans.append(slice(ends[trial.subject], ends[trial.subject] + length))
            ends[trial.subject] += length
        return spans

    def _joined(self, subject: str) -> np.ndarray:
        """All of a subject's trials end to end, with shape (channels, time)."""

        def read() -> np.ndarray:
            if not self._rows:
                return np.hstack(store.read(self.folders[subject]).signals)
            signal = replace(self, _rows=())._joined(subject)[list(self._rows)]
            return self.preparation.rescale(signal)

        return self.scratch.array(("signal", self.folders[subject].name, self._rows), read)

    def _whitening(self, subject: str, alignment: Alignment, n_times: int) -> np.ndarray:
        """The ``alignment`` of all of a subject's windows. One for each trial would mark it."""

        def compute() -> np.ndarray:
            joined, pairs = self._joined(subject), zip(self.trials, self._spans, strict=True)
            signals = [joined[:, span] for trial, span in pairs if trial.subject == subject]
            if n_times != WHOLE:
                ends = ((x, e) for x in signals for e in range(n_times, x.shape[1] + 1, n_times))
                signals = [x[:, end - n_times : end] for x, end in ends]
            return alignment(signals)

        key = self.folders[subject].name, self._rows, n_times, joblib.hash(alignment)
        return self.scratch.array(("whitening", *key), compute)


def open_corpus(
    dataset: Dataset,
    files: Mapping[str, Sequence[Path]],
    preparation: Preparation,
    cache: Path,
    on_subject: Callable[[], None] = lambda: None,
) -> Corpus:
    """Prepare each subject's ``files``, unless ``cache`` already holds the result."""
    trials: list[Trial] = []
    lengths: list[int] = []
    checksums, folders = {}, {}
    noted: dict[str, list[str]] = {}
    sha256 = remembering(file_sha256)
    listed: dict[str, list[Trial]] = {}
    for trial in dataset.trials if dataset.cuts else ():
        listed.setdefault(trial.subject, []).append(trial)
    for subject, paths in files.items():
        inputs = {name: sha256(path) for name, path in _inputs(dataset, subject, paths).items()}
        signals = {name: checksum for name, checksum in inputs.items() if name != dataset.manifest}
        known = dataset.cuts.get(subject) or (dataset.names, dataset.variant)
        key = digest(_REVISION, subject, signals, dataset.cap, known, asdict(preparation))
        folder = cache / "prepared" / f"{dataset.name}-{safe_name(subject)}-{key}"
        with lock_for(folder):
            prepared = _cached(folder)
            if prepared is None:
                prepared = _prepare(dataset, subject, paths, preparation)
                if subject in listed:
                    prepared = _by_number(prepared, listed[subject])
                store.write(folder, prepared)
        for note in prepared.notes:
            noted.setdefault(note, []).append(subject)
        now = listed.get(subject)
        trials += [now[int(trial.name)] for trial in prepared.trials] if now else prepared.trials
        lengths += [signal.shape[1] for signal in prepared.signals]
        checksums.update(inputs)
        folders[subject] = folder
        on_subject()
    for note, subjects in noted.items():
        log.warning("%s: %s", ", ".join(subjects), note)
    return Corpus(
        trials=tuple(trials),
        lengths=np.array(lengths),
        preparation=preparation,
        cap=dataset.cap,
        classes=dataset.classes,
        checksums=checksums,
        folders=folders,
        names=dataset.names,
        notes=noted,
        score_range=dataset.score_range,
    )


def _inputs(dataset: Dataset, subject: str, paths: Sequence[Path]) -> dict[str, Path]:
    named = dict(zip(dataset.files[subject], paths, strict=True))
    if suffix := dataset.sidecar:
        beside = {path.stem + suffix: path.with_suffix(suffix) for path in paths}
        named |= {name: path for name, path in beside.items() if path.is_file()}
    return named


def _by_number(prepared: store.Prepared, listed: Sequence[Trial]) -> store.Prepared:
    """The prepared trials, each with nothing but its index in ``listed`` as its name.

    A manifest's line numbers and classes change as others are added, but not the signals.
    """
    numbers = {trial: str(number) for number, trial in enumerate(listed)}
    return prepared._replace(
        trials=[Trial("", numbers[t], 0, "", "", 0, 0) for t in prepared.trials]
    )


def _cached(folder: Path) -> store.Prepared | None:
    if not folder.exists():
        return None
    try:
        return store.read(folder)
    except Exception as error:  # Whatever broke it, the original files can rebuild it.
        log.warning(
            "The cache %s is damaged (%s); preparing it again.", folder, type(error).__name__
        )
        return None


def _prepare(
    dataset: Dataset, subject: str, paths: Sequence[Path], preparation: Preparation
) -> store.Prepared:
    trials, signals, notes = list[Trial](), list[np.ndarray](), list[str]()
    for raw in dataset.read(subject, paths):
        check_rate(raw.source, raw.sfreq, preparation)
        recording, dropped = raw.pick(dataset.cap.names)
        if dropped:
            notes.append(f"dropped channels that are not the cap's EEG: {', '.join(dropped)}")
        notes += [*recording.notes, *recording.check()]
        preprocessor = OnlinePreprocessor(preparation, dataset.cap, recording.sfreq)
        parts = (recording.signal[:, s.start : s.stop] for s in recording.stretches)
        prepared, repairs = preprocessor.whole(parts)
        notes += repairs
        trials += recording.trials
        signals += _cut(recording, prepared, preparation.sfreq)
    if not trials:
        raise InputError(
            f"{subject} has no usable trial{''.join(f'; {note}' for note in notes)}. Leave the "
            "subject out with --subjects."
        )
    return store.Prepared(trials, signals, list(dict.fromkeys(notes)))


def _cut(
    recording: Recording, prepared: Sequence[np.ndarray], sfreq: float
) -> Iterator[np.ndarray]:
    """The (channels, time) signal of each trial, from the stretches as prepared at ``sfreq``."""
    signals = dict(zip(recording.stretches, prepared, strict=True))
    for trial in recording.trials:
        samples = recording.stretch_of(trial)
        start_s, duration_s = trial.start_s - samples.start / recording.sfreq, trial.duration_s
        if samples.start:  # Every epoch must be cut alike, whatever its times' rounding errors.
            start_s, duration_s = round(start_s, 9), round(duration_s, 9)
        start = round(start_s * sfreq)
        yield signals[samples][:, start : start + round(duration_s * sfreq)].copy()
