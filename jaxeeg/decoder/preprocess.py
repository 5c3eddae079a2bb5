"""One unbroken signal's way from microvolts to a model's windows, in bounded memory."""

import logging
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxeeg.data.channels import Picker
from jaxeeg.data.io.raw import RecordingFile
from jaxeeg.data.recording import check_finite
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import InputError
from jaxeeg.signal.bad_channels import repair
from jaxeeg.signal.chunked import ChunkedFilter, ChunkedWindows
from jaxeeg.signal.windows import n_samples

log = logging.getLogger(__name__)


class Window(NamedTuple):
    start_s: float
    signal: np.ndarray


class Passage:
    """``starts`` count prepared samples. ``weights`` replace bad channels, once filtered."""

    def __init__(
        self,
        spec: DecoderSpec,
        sfreq: float,
        source: str,
        starts: Iterator[int],
        weights: np.ndarray | None = None,
    ) -> None:
        self._preparation, self._names = spec.context.preparation, spec.context.cap.names
        self._sfreq, self._source, self._weights, self._n_seen = sfreq, source, weights, 0
        self._filter = ChunkedFilter(self._preparation, sfreq, len(self._names))
        self._windows = ChunkedWindows(starts, n_samples(spec.window_s, self._preparation.sfreq))

    def check(self, chunk: np.ndarray) -> None:
        check_finite(chunk, self._names, self._sfreq, self._source, self._n_seen)

    def filter(self, chunk: np.ndarray, is_last: bool) -> np.ndarray:
        self.check(chunk)
        self._n_seen += chunk.shape[1]
        signal = self._filter.push(chunk, is_last)
        return signal if self._weights is None else self._weights @ signal

    def push(self, chunk: np.ndarray, is_last: bool) -> list[Window]:
        whole = self._windows.push(self._preparation.scale(self.filter(chunk, is_last)))
        return [Window(start / self._preparation.sfreq, signal) for start, signal in whole]


def every(hop_s: float | None, spec: DecoderSpec) -> Iterator[int]:
    """Starts that are ``hop_s`` apart, or else a window."""
    sfreq, hop_s = (
        spec.context.preparation.sfreq,
        spec.window_s if hop_s is None else hop_s,
    )
    if not 1 <= hop_s * sfreq < np.inf:
        raise InputError(
            f"--hop (hop_s) must be at least a sample, {1 / sfreq:.3g} s; got {hop_s}."
        )
    return (n_samples(step * hop_s, sfreq) for step in count())


def windows_of(
    file: RecordingFile,
    picker: Picker,
    spec: DecoderSpec,
    hop_s: float | None,
    onsets_s: Iterable[float] | None,
) -> Iterator[Window]:
    """Each epoch is prepared alone. With ``onsets_s``, there is a window at each, if it fits."""
    sfreq, lead_s = spec.context.preparation.sfreq, spec.centred * spec.window_s / 2
    onsets = None if onsets_s is None else np.sort(np.fromiter(onsets_s, float))
    is_live = np.zeros(len(spec.context.cap.names), bool)
    for samples in file.stretches:
        first_s, length_s = samples.start / file.sfreq, len(samples) / file.sfreq
        starts, own = every(hop_s, spec), onsets
        if own is not None:
            own = own[(own > first_s - 1e-6) & (own < first_s + length_s - 1e-6)] - first_s
        if file.n_per_epoch and spec.centred:
            own = np.array([length_s / 2] if own is None or len(own) else [])
        if own is not None:
            starts = (s for s in np.round((own - lead_s) * sfreq).astype(int).tolist() if s >= 0)
        weights = _repair(file, picker, samples, spec)
        passage = Passage(spec, file.sfreq, file.source, starts, weights)
        for chunk, is_last in _chunks(file, picker, samples):
            is_live |= (chunk != chunk[:, :1]).any(1)
            for window in passage.push(chunk, is_last):
                yield window._replace(start_s=first_s + window.start_s)
    if not is_live.any():
        raise InputError(f"{file.source} is flat on every channel, so there is nothing to decode.")
    if not is_live.all():
        flat = np.array(spec.context.cap.names)[~is_live]
        log.warning("%s: flat channels: %s", file.source, ", ".join(flat))


def _chunks(
    file: RecordingFile, picker: Picker, samples: range
) -> Iterator[tuple[np.ndarray, bool]]:
    n_read = 0
    for chunk in file.chunks(picker.rows, samples):
        n_read += chunk.shape[1]
        yield picker.complete(chunk), n_read == len(samples)


def _repair(
    file: RecordingFile, picker: Picker, samples: range, spec: DecoderSpec
) -> np.ndarray | None:
    """Finding bad channels takes a pass of its own."""
    if not (limit := spec.context.preparation.bad_channel_limit):
        return None
    passage = Passage(spec, file.sfreq, file.source, iter(()))
    filtered = (passage.filter(*both) for both in _chunks(file, picker, samples))
    n, total, squares = sum(np.array([x**0, x, x**2]).sum(2) for x in filtered)  # type: ignore[misc]
    weights, notes = repair(np.sqrt(squares / n - (total / n) ** 2), spec.context.cap, limit)
    for note in notes:
        log.warning("%s: %s", file.source, note)
    return weights
