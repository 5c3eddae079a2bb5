"""One unbroken signal's way from microvolts to a model's windows, in bounded memory."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxeeg.data.channels import Picker
from jaxeeg.data.io.raw import RecordingFile
from jaxeeg.data.recording import check_finite
from jaxeeg.decoder.flat import FlatDetector
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import InputError
from jaxeeg.signal.chunked import ChunkedWindows, OnlinePreprocessor
from jaxeeg.signal.windows import n_samples

log = logging.getLogger(__name__)


class Window(NamedTuple):
    start_s: float
    signal: np.ndarray
    is_flat: bool


class WindowMaker:
    """Turns chunks of microvolts at ``sfreq`` into a decoder's prepared windows.

    Args:
        source: Names the signal in messages.
        starts: Each window's first sample, counted at the prepared rate.
    """

    def __init__(self, spec: DecoderSpec, sfreq: float, source: str, starts: Iterator[int]) -> None:
        preparation, cap = spec.context.preparation, spec.context.cap
        self.preprocessor = OnlinePreprocessor(preparation, cap, sfreq)
        self._windows = ChunkedWindows(starts, n_samples(spec.window_s, preparation.sfreq))
        self._check = partial(check_finite, ch_names=cap.names, sfreq=sfreq, source=source)
        self.flat = FlatDetector(len(cap.names), spec.window_s * sfreq)
        self._sfreq, self._prepared_sfreq, self._n_seen = sfreq, preparation.sfreq, 0

    def check(self, chunk: np.ndarray) -> None:
        """Refuse a next chunk that has NaN or infinite samples."""
        self._check(chunk, n_before=self._n_seen)

    def push(self, chunk: np.ndarray, is_last: bool) -> list[Window]:
        """The windows that this (channels, time) chunk completes."""
        self.check(chunk)
        self._n_seen += chunk.shape[1]
        whole = self._windows.push(self.preprocessor.push(chunk, is_last))
        self.flat.push(chunk)
        timed = ((start / self._prepared_sfreq, signal) for start, signal in whole)
        return [Window(s, signal, self.flat.is_flat(s * self._sfreq)) for s, signal in timed]


def warn_of_flat_channels(source: str, ch_names: Sequence[str], is_live: np.ndarray) -> None:
    if not is_live.all():
        log.warning("%s: flat channels: %s", source, ", ".join(np.array(ch_names)[~is_live]))


def every(hop_s: float | None, spec: DecoderSpec) -> Iterator[int]:
    """The first samples of windows that are ``hop_s`` apart, or by default a window apart."""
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
    """A recording's prepared windows: one each ``hop_s``, or one at each of ``onsets_s`` that fits.

    Each epoch of an epoched file is prepared alone.
    """
    sfreq, lead_s = spec.context.preparation.sfreq, spec.centred * spec.window_s / 2
    onsets = None if onsets_s is None else np.sort(np.fromiter(onsets_s, float))
    is_live = np.zeros(len(spec.context.cap.names), bool)
    n_flat, first_flat_s = 0, np.inf
    for samples in file.stretches:
        first_s, length_s = samples.start / file.sfreq, len(samples) / file.sfreq
        starts, events_s = every(hop_s, spec), onsets
        if events_s is not None:
            events_s = (
                events_s[(events_s > first_s - 1e-6) & (events_s < first_s + length_s - 1e-6)]
                - first_s
            )
        if file.n_per_epoch and spec.centred:
            events_s = np.array([length_s / 2] if events_s is None or len(events_s) else [])
        if events_s is not None:
            starts = (
                s for s in np.round((events_s - lead_s) * sfreq).astype(int).tolist() if s >= 0
            )
        maker = WindowMaker(spec, file.sfreq, file.source, starts)
        for note in maker.preprocessor.find_bad_channels(_chunks(file, picker, samples)):
            log.warning("%s: %s", file.source, note)
        for chunk, is_last in _chunks(file, picker, samples):
            for window in maker.push(chunk, is_last):
                if window.is_flat:
                    n_flat, first_flat_s = n_flat + 1, min(first_flat_s, first_s + window.start_s)
                yield window._replace(start_s=first_s + window.start_s)
        is_live |= maker.flat.is_live
    if not is_live.any():
        raise InputError(f"{file.source} is flat on every channel, so there is nothing to decode.")
    warn_of_flat_channels(file.source, spec.context.cap.names, is_live)
    if n_flat:
        log.warning(
            "%s is flat on every channel in %d of its windows, the first at %g s. Decisions on "
            "those mean nothing, and are marked as flat.",
            file.source,
            n_flat,
            first_flat_s,
        )


def _chunks(
    file: RecordingFile, picker: Picker, samples: range
) -> Iterator[tuple[np.ndarray, bool]]:
    n_read = 0
    for chunk in file.chunks(picker.rows, samples):
        n_read += chunk.shape[1]
        yield picker.complete(chunk), n_read == len(samples)
