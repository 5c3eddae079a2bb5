"""The speech that a manifest's rows name: that it can be read, and that it fits their lengths."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxeeg.data.io.audio import is_wav, read_wav
from jaxeeg.data.io.recording_file import RecordingFile
from jaxeeg.data.io.text import printable
from jaxeeg.data.manifest.rows import Row
from jaxeeg.data.recording import Talker
from jaxeeg.data.speech import envelope_of, slack_s
from jaxeeg.errors import InputError
from jaxeeg.files import file_sha256

_COLUMNS = ("attended_audio", "other_audio")


@dataclass
class AudioCheck:
    """Checks the rows of one ``manifest``, and reads each audio file once."""

    manifest: Path
    _sizes: dict[str, tuple[int, int | None, str]] = field(default_factory=dict)
    _first: Row | None = None

    def placed(self, row: Row, file: RecordingFile) -> Row:
        """The row with its ``audio_start_s``. Speech spans the row, or else the whole recording."""
        where, first = f"{self.manifest}, line {row.line}", self._first or row
        self._first = first
        if len(row.audio) != len(first.audio):
            has, lacks = (row, first) if len(row.audio) > 1 else (first, row)
            raise InputError(
                f"{self.manifest}, line {lacks.line}, has no other_audio, and line {has.line} has. "
                "Give every row two talkers, or every row one."
            )
        stop_s, sfreq = row.start_s + row.duration_s, file.sfreq
        if any(row.start_s < part.start / sfreq < stop_s for part in file.stretches[1:]):
            raise InputError(
                f"{where}, spans a gap or several epochs of {row.file}, over which its audio would "
                "run on. Give each unbroken part a row and audio of its own."
            )
        starts_s = []
        for column, name in zip(_COLUMNS, row.audio, strict=False):
            n_times, rate, _ = self._size(f"{where}, has a bad {column}", name)
            found_s = n_times / (rate or sfreq)
            if abs(found_s - row.duration_s) <= slack_s(row.duration_s):
                starts_s.append(row.start_s)
            elif (
                abs(found_s - file.duration_s) <= slack_s(row.duration_s)
                and len(file.stretches) < 2
            ):
                starts_s.append(0)
            else:
                advice = "Give speech that starts and stops with the row, or with its recording."
                if not rate:
                    advice += (
                        f" An envelope needs the recording's rate of {sfreq:g} Hz, and these "
                        f"{n_times} samples would fit {n_times / row.duration_s:.4g} Hz."
                    )
                raise InputError(
                    f"{where}, lasts {row.duration_s:g} s, but its {column} {printable(name)} has "
                    f"a length of {found_s:g} s. {advice}"
                )
        if len({self._sizes[name] for name in row.audio}) < len(row.audio):
            raise InputError(
                f"{where}, has the same speech as its attended_audio and its other_audio. For one "
                "talker, leave other_audio out."
            )
        return row._replace(audio_start_s=tuple(starts_s))

    def _size(self, problem: str, name: str) -> tuple[int, int | None, str]:
        """A file's samples, its rate if it has one, and its checksum."""
        if name not in self._sizes:
            path = self.manifest.parent / name
            try:
                is_audio = is_wav(path) and os.path.isfile(path)  # noqa: PTH113 (never raises)
                samples, rate = read_wav(path) if is_audio else (envelope_of(path, 0), None)
            except InputError as error:
                raise InputError(f"{problem}: {printable(str(error))}") from error
            self._sizes[name] = len(samples), rate, file_sha256(path)
        return self._sizes[name]


def talkers_of(row: Row) -> tuple[Talker, ...]:
    """The talkers of a trial that has been cut from a `placed` row."""
    pairs = zip(row.audio, row.audio_start_s, strict=True)
    return tuple(Talker(name, max(row.start_s - start_s, 0)) for name, start_s in pairs)


def audio_files(rows: Mapping[str, Sequence[Row]], folder: Path, subject: str) -> dict[str, Path]:
    return {name: folder / name for row in rows[subject] for name in row.audio}
