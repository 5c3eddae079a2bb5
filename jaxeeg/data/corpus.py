"""The prepared trials of a run's subjects: indexed in memory, with their signals left on disk."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np

from jaxeeg.data import store
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.recording import Trial, check_rate
from jaxeeg.errors import InputError
from jaxeeg.files import digest, file_sha256, lock_for, safe_name
from jaxeeg.models.base import Classical, Network
from jaxeeg.signal.alignment import whitening
from jaxeeg.signal.bad_channels import repair
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.preparation import Preparation
from jaxeeg.signal.scores import to_scale
from jaxeeg.signal.windows import WHOLE, n_samples

log = logging.getLogger(__name__)

_REVISION = 2
"""Part of every cache key. Raise it when a reader or the preparation gives different numbers."""


@dataclass(frozen=True)
class Corpus:
    """Trials in subject order, with each one's length in samples.

    Attributes:
        checksums: The SHA-256 of each input file, by name.
        folders: Where each subject's signals are stored.
        names: The dataset's metadata, with the names of their values.
        notes: What was odd about the files or left out of them, and for which subjects.
        aligns: Models see each subject's signal whitened; see `aligned_for`.
    """

    trials: tuple[Trial, ...]
    lengths: np.ndarray
    sfreq: float
    cap: Cap
    classes: tuple[str, ...]
    checksums: Mapping[str, str]
    folders: Mapping[str, Path]
    names: Mapping[str, tuple[str, ...]]
    notes: Mapping[str, Sequence[str]]
    score_range: tuple[float, float] | None = None
    aligns: bool = False
    _whitens: bool = False
    _riemann_window: int | None = None
    _whitenings: dict[tuple[str, int], np.ndarray] = field(default_factory=dict)

    @cached_property
    def metadata(self) -> dict[str, np.ndarray]:
        """Each trial's. Scores are on the models' scale."""
        metadata = {key: np.array([getattr(t, key) for t in self.trials]) for key in self.names}
        metadata = {
            key: to_scale(own, self.score_range) if key == "score" else own.astype(np.int32)
            for key, own in metadata.items()
        }
        if (n_times := self._riemann_window) is not None:
            matrices = (self._whitening(trial.subject, n_times) for trial in self.trials)
            metadata["whitening"] = np.fromiter(matrices, object)
        return metadata

    @property
    def simulated(self) -> bool:
        return any(trial.simulated for trial in self.trials)

    @property
    def ch_names(self) -> tuple[str, ...]:
        return self.cap.names

    def aligned_for(self, model: Network | Classical, window_s: float) -> "Corpus":
        """If the run aligns: with whitened signals, or with the matrices among the metadata."""
        if not self.aligns:
            return self
        if "whitening" in model.extra_inputs:
            return replace(self, _riemann_window=n_samples(window_s, self.sfreq))
        return replace(self, _whitens=True)

    def signals(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """The (channels, time) signal of each trial, holding one subject in memory at a time."""
        for subject, of_subject in groupby(indices, lambda i: self.trials[i].subject):
            matrix = self._whitening(subject, WHOLE).astype(np.float32) if self._whitens else None
            stored = store.read(self.folders[subject]).signals
            first = next(i for i, trial in enumerate(self.trials) if trial.subject == subject)
            signals = (stored[i - first] for i in of_subject)
            yield from signals if matrix is None else (matrix @ signal for signal in signals)

    def _whitening(self, subject: str, n_times: int) -> np.ndarray:
        """From all of the subject's trials: a matrix for each trial would mark it.

        The mean is the Riemannian one over windows of ``n_times``, or else the Euclidean one.
        """
        if (subject, n_times) not in self._whitenings:
            signals = store.read(self.folders[subject]).signals
            if n_times != WHOLE:
                ends = (
                    (x, end) for x in signals for end in range(n_times, x.shape[1] + 1, n_times)
                )
                signals = [x[:, end - n_times : end] for x, end in ends]
            self._whitenings[subject, n_times] = whitening(signals, riemannian=n_times != WHOLE)
        return self._whitenings[subject, n_times]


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
    for subject, paths in files.items():
        inputs = _checksums(dataset, subject, paths)
        known = dataset.cap, dataset.names, dataset.variant
        key = digest(_REVISION, subject, inputs, *known, asdict(preparation))
        folder = cache / "prepared" / f"{dataset.name}-{safe_name(subject)}-{key}"
        with lock_for(folder):
            prepared = _cached(folder)
            if prepared is None:
                prepared = _prepare(dataset, subject, paths, preparation)
                store.write(folder, prepared)
        for note in prepared.notes:
            noted.setdefault(note, []).append(subject)
        trials += prepared.trials
        lengths += [signal.shape[1] for signal in prepared.signals]
        checksums.update(inputs)
        folders[subject] = folder
        on_subject()
    for note, subjects in noted.items():
        log.warning("%s: %s", ", ".join(subjects), note)
    return Corpus(
        tuple(trials),
        np.array(lengths),
        preparation.sfreq,
        dataset.cap,
        dataset.classes,
        checksums,
        folders,
        dataset.names,
        noted,
        dataset.score_range,
    )


def _checksums(dataset: Dataset, subject: str, paths: Sequence[Path]) -> dict[str, str]:
    named = dict(zip(dataset.files[subject], paths, strict=True))
    if suffix := dataset.sidecar:
        beside = {path.stem + suffix: path.with_suffix(suffix) for path in paths}
        named |= {name: path for name, path in beside.items() if path.is_file()}
    return {name: file_sha256(path) for name, path in named.items()}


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
    trials, signals, notes = [], [], []
    for raw in dataset.read(subject, paths):
        check_rate(raw.source, raw.sfreq, preparation)
        recording, dropped = raw.pick(dataset.cap.names)
        if dropped:
            notes.append(f"dropped channels that are not the cap's EEG: {', '.join(dropped)}")
        notes += [*recording.notes, *recording.check()]
        signal = preparation.filter(recording.signal, recording.sfreq)
        if preparation.bad_channel_limit:
            weights, said = repair(signal.std(1), dataset.cap, preparation.bad_channel_limit)
            signal, notes = signal if weights is None else weights @ signal, notes + said
        signal = preparation.scale(signal)
        for trial in recording.trials:
            start = round(trial.start_s * preparation.sfreq)
            stop = start + round(trial.duration_s * preparation.sfreq)
            trials.append(trial)
            signals.append(signal[:, start:stop].copy())
    if not trials:
        raise InputError(
            f"{subject} has no usable trial{''.join(f'; {note}' for note in notes)}. Leave the "
            "subject out with --subjects."
        )
    return store.Prepared(trials, signals, list(dict.fromkeys(notes)))
