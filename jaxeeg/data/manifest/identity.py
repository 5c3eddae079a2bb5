"""Knowing a recording by its samples, whatever its path, its name or its header says."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxeeg.data.dataset import Dataset
from jaxeeg.data.io.recording_file import RecordingFile
from jaxeeg.data.recording import Trial

_NO_SAMPLES = (".vhdr", ".vmrk", ".set", ".hea", ".json", ".tsv")
Opener = Callable[[], tuple[RecordingFile, Sequence[int]]]
"""Opens a recording, and gives its electrodes' rows in the order of the cap."""


@dataclass(frozen=True, kw_only=True)
class ManifestDataset(Dataset):
    """A dataset that knows each trial's recording.

    Attributes:
        recordings: By subject and trial, the recording's name and its `KnownRecordings.probed`.
    """

    recordings: Mapping[tuple[str, str], tuple[str, str]]


def recording_digests(
    dataset: Dataset, trials: Sequence[Trial], checksums: Mapping[str, str]
) -> tuple[tuple[str, ...], ...]:
    """For each trial, the digests by which its recording is known in any other run.

    Where a dataset doesn't say which file a trial is in, all of the subject's files count.
    """

    def digests(trial: Trial) -> tuple[str, ...]:
        names, probed = dataset.files[trial.subject], tuple[str, ...]()
        if isinstance(dataset, ManifestDataset):
            name, digest = dataset.recordings[trial.subject, trial.name]
            names, probed = (name,), (digest,)
        # Headers and tables may be the same for different recordings.
        own = (name for name in names if not name.lower().endswith(_NO_SAMPLES))
        return *probed, *(checksums[name][:16] for name in own if name in checksums)

    return tuple(map(digests, trials))


@dataclass
class KnownRecordings:
    """The recordings that have been seen. Only those that agree in a few seconds are read whole.

    Attributes:
        probed: By name, a digest of each one's length and of those seconds.
    """

    probed: dict[str, str] = field(default_factory=dict)
    _alike: dict[str, list[tuple[str, Opener]]] = field(default_factory=dict)
    _digests: dict[str, str] = field(default_factory=dict)

    def first_name(self, name: str, file: RecordingFile, rows: Sequence[int], again: Opener) -> str:
        """The name under which this recording was first seen, which is ``name`` if it is new."""
        self.probed[name] = _digest([file.raw.n_times, file.probes(rows)])[:16]
        alike = self._alike.setdefault(self.probed[name], [])
        for other, opener in alike:
            if self._whole(other, opener) == self._whole(name, lambda: (file, rows)):
                return other
        alike.append((name, again))
        return name

    def _whole(self, name: str, opener: Opener) -> str:
        if name not in self._digests:
            file, rows = opener()
            chunks = file.chunks(rows, range(file.raw.n_times))
            self._digests[name] = _digest(chunk.T for chunk in chunks)
        return self._digests[name]


def _digest(arrays: Iterable[np.ndarray]) -> str:
    checksum = hashlib.sha256()
    for array in arrays:
        checksum.update(np.ascontiguousarray(array, np.float32).data)
    return checksum.hexdigest()
