"""Knowing a recording by its samples, whatever its path, its name or its header says."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxeeg.data.io.recording_file import RecordingFile

Opener = Callable[[], tuple[RecordingFile, Sequence[int]]]
"""Opens a recording, and gives its electrodes' rows in the order of the cap."""


@dataclass
class KnownRecordings:
    """The recordings that have been seen. Only those that agree in a few seconds are read whole."""

    _alike: dict[str, list[tuple[str, Opener]]] = field(default_factory=dict)
    _digests: dict[str, str] = field(default_factory=dict)

    def first_name(self, name: str, file: RecordingFile, rows: Sequence[int], again: Opener) -> str:
        """The name under which this recording was first seen, which is ``name`` if it is new."""
        alike = self._alike.setdefault(_digest([file.raw.n_times, file.probes(rows)]), [])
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
