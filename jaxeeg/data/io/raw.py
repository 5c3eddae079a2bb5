"""A user's recordings: any format that MNE reads, continuous or epoched, and CSV."""

import gzip
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxeeg.data.channels import cap_in
from jaxeeg.data.io.csv_recording import read_signal
from jaxeeg.data.io.edf import sniff_edf
from jaxeeg.data.io.text import sniff_text
from jaxeeg.data.units import MICROVOLTS, Unit, amplitude, correction, guess_unit
from jaxeeg.errors import DamagedFile, InputError
from jaxeeg.signal.cap import Cap

MAX_TEXT_BYTES = 300_000_000
MAX_WHOLE_BYTES = 2_000_000_000
"""For files that can't be read in parts: epochs, and EEGLAB's with the samples inside."""
_TEXT = (".csv", ".tsv", ".txt")
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_CHUNK_VALUES = 2**21
_N_PROBES = 9


@dataclass(frozen=True)
class ReadOptions:
    """How to read a recording.

    ``sfreq`` (in Hz) and ``unit`` are for a CSV file or an array, which may not give its own.
    ``interpolate`` fills in missing electrodes.
    """

    sfreq: float | None = None
    unit: Unit | None = None
    interpolate: bool = False

    def __post_init__(self) -> None:
        if self.sfreq is not None and not 0 < self.sfreq < math.inf:
            raise InputError(f"--csv-rate (sfreq) must be a positive number; got {self.sfreq}.")
        if self.unit not in (None, *MICROVOLTS):
            raise InputError(f"unit must be one of {', '.join(MICROVOLTS)}; got {self.unit!r}.")


@dataclass
class RecordingFile:
    """A recording whose samples are read on demand. Epochs lie end to end.

    Attributes:
        n_per_epoch: The samples in each epoch; None for a continuous recording.
        ignored: Columns of a table that were not read.
        microvolts: The factor that takes the values of ``raw`` to microvolts.
    """

    source: str
    raw: mne.io.BaseRaw
    n_per_epoch: int | None = None
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    microvolts: float = MICROVOLTS["V"]

    @property
    def sfreq(self) -> float:
        return self.raw.info["sfreq"]

    @property
    def duration_s(self) -> float:
        return self.raw.n_times / self.sfreq

    @property
    def cap(self) -> Cap:
        return cap_in(self.raw.info, self.source)

    @property
    def stretches(self) -> list[range]:
        """The sample range of each unbroken part: each epoch, or the whole recording."""
        size = self.n_per_epoch or self.raw.n_times
        return [range(start, start + size) for start in range(0, self.raw.n_times, size)]

    def read(self, rows: Sequence[int], samples: range) -> np.ndarray:
        """The signal of the channels ``rows``, shape (rows, samples), in microvolts."""
        with _naming(self.source):
            signal = self.raw.get_data(list(rows), samples.start, samples.stop, verbose="error")
        return signal * self.microvolts

    def chunks(self, rows: Sequence[int], samples: range) -> Iterator[np.ndarray]:
        """What `read` gives, in consecutive pieces of a bounded size."""
        size = _CHUNK_VALUES // len(self.raw.ch_names)
        return (self.read(rows, samples[i : i + size]) for i in range(0, len(samples), size))

    def amplitude(self) -> float:
        """The EEG's amplitude in microvolts, from a few seconds spread over the recording."""
        rows = mne.pick_types(self.raw.info, eeg=True, exclude=())
        size = min(math.ceil(self.sfreq), self.n_per_epoch or self.raw.n_times)
        starts = np.linspace(0, self.raw.n_times // size - 1, _N_PROBES).astype(int) * size
        probes = (self.read(rows, range(start, start + size)) for start in np.unique(starts))
        return amplitude(np.array(list(probes))) if len(rows) else 0


def open_file(path: Path, reading: ReadOptions) -> RecordingFile:
    """Open a recording in any supported format, which the file's suffix decides."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if suffix in _HEADER_OF and (header := path.with_suffix(_HEADER_OF[suffix])).exists():
        return open_file(header, reading)
    with _naming(str(path)):
        if suffix in _TEXT:
            return _open_text(path, reading)
        if suffix in (".edf", ".bdf"):
            sniff_edf(path)
        if suffix == ".set":
            _check_size(path, path.stat().st_size, MAX_WHOLE_BYTES, "EEGLAB's .set")
        try:
            found = mne.io.read_raw(path, verbose="error")
        except (ValueError, TypeError) as error:
            if suffix not in (".fif", ".set"):
                raise
            found = _read_epochs(path, suffix, error)
    return _from_mne(found, str(path))


def open_any(
    recording: Any, reading: ReadOptions, sfreq: float, ch_names: Sequence[str]
) -> RecordingFile:
    """Open a path, an MNE object, or an array whose channels are ``ch_names``.

    An array is (channels, time) or (epochs, channels, time), and ``sfreq`` is its default rate in
    Hz.
    """
    if isinstance(recording, str | os.PathLike):
        return open_file(Path(recording), reading)
    if isinstance(recording, mne.io.BaseRaw | mne.BaseEpochs):
        return _from_mne(recording, "The recording")
    x = np.asarray(recording, np.float64)
    if x.ndim not in (2, 3) or x.shape[-2] != len(ch_names) or not x.size:
        raise InputError(
            f"An array must be (channels, time) or (epochs, channels, time), with {len(ch_names)} "
            f"channels; got shape {x.shape}. For other channels, give their ch_names."
        )
    info = mne.create_info(list(ch_names), reading.sfreq or sfreq, "eeg")
    raw = mne.io.RawArray(np.hstack(list(x)) if x.ndim == 3 else x, info, verbose="error")
    file = RecordingFile("The array", raw, x.shape[2] if x.ndim == 3 else None)
    return _with_unit(file, reading.unit, "unit")


def _from_mne(found: mne.io.BaseRaw | mne.BaseEpochs, source: str) -> RecordingFile:
    if isinstance(found, mne.io.BaseRaw):
        return _checked(RecordingFile(source, found))
    epochs, n_times = found.get_data(verbose="error"), len(found.times)
    raw = mne.io.RawArray(np.hstack(list(epochs)), found.info, verbose="error")
    names = {code: name for name, code in found.event_id.items()}
    epoch_s = n_times / found.info["sfreq"]
    described = [names[code] for code in found.events[:, 2]]
    annotations = mne.Annotations(epoch_s * np.arange(len(epochs)), epoch_s, described)
    return _checked(
        RecordingFile(source, raw.set_annotations(annotations, verbose="error"), n_times)
    )


def _with_unit(file: RecordingFile, unit: Unit | None, flag: str) -> RecordingFile:
    """Set the unit of a file of plain numbers. Without a ``unit``, their size must tell it."""
    file.microvolts = 1
    remedy = f"Give {flag}: V, mV or uV."
    file.microvolts = MICROVOLTS[unit or guess_unit(file.amplitude(), file.source, remedy)]
    return _checked(file)


def _checked(file: RecordingFile) -> RecordingFile:
    """Refuse an empty file, mend a mixed-up unit, and note whatever is marked as bad."""
    if not file.raw.n_times:
        raise InputError(f"{file.source} has no samples. Copy or export it again.")
    factor, note = correction(file.amplitude())
    file.microvolts *= factor
    file.notes += [note] * bool(note)
    if bads := file.raw.info["bads"]:
        file.notes.append(f"channels that are marked bad are used as they are: {', '.join(bads)}")
    marks = file.raw.annotations
    spans = zip(marks.description, marks.duration, strict=True)
    if bad_s := sum(seconds for name, seconds in spans if name.lower().startswith("bad")):
        file.notes.append(f"stretches that are marked bad ({bad_s:.4g} s) are used as they are")
    return file


def _open_text(path: Path, reading: ReadOptions) -> RecordingFile:
    _check_size(path, path.stat().st_size, MAX_TEXT_BYTES, "CSV")
    sniff_text(path)
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as text:
        content = text.read(MAX_TEXT_BYTES + 1)
    _check_size(path, len(content), MAX_TEXT_BYTES, "CSV")
    table = read_signal(str(path), content, reading.sfreq)
    file = RecordingFile(str(path), table.raw, None, table.ignored, table.notes)
    if table.names_unit:
        return _checked(file)
    return _with_unit(file, reading.unit, "--csv-unit (unit=)")


def _read_epochs(path: Path, suffix: str, as_continuous: Exception) -> mne.BaseEpochs:
    parts = (path, path.with_suffix(".fdt"))
    size = sum(part.stat().st_size for part in parts if part.exists())
    _check_size(path, size, MAX_WHOLE_BYTES, "epochs")
    try:
        return (mne.read_epochs if suffix == ".fif" else mne.read_epochs_eeglab)(
            path, verbose="error"
        )
    except (ValueError, TypeError):
        raise as_continuous from None


def _check_size(path: Path, size: int, limit: int, kind: str) -> None:
    if size > limit:
        raise InputError(
            f"{path} is over the limit of {limit / 1e6:,.0f} MB for {kind}, which must be read "
            "whole. Split it, or save it as continuous EDF, BrainVision or FIF, which have none."
        )


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """A context that turns a parser's error into an `InputError` that names ``source``."""
    try:
        yield
    except DamagedFile as error:
        raise InputError(f"{error.args[0]}. Copy or export it again.") from error
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The parsers raise many types on bad bytes.
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{source} can't be read as a recording ({reason}). Give a whole EDF, BDF, BrainVision "
            "(.vhdr), EEGLAB (.set), FIF or CSV file."
        ) from error
