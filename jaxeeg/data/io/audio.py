"""Reading speech: a WAV file, or an envelope as ``.npy`` or as a CSV file of one column."""

import math
import re
import struct
import warnings
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io.wavfile

from jaxeeg.data.io.csv_table import is_number
from jaxeeg.data.io.text import decode, printable, read_unzipped, sniff_text
from jaxeeg.errors import InputError
from jaxeeg.signal.envelope import AUDIO_RATE

_ADVICE = "Give a WAV file, or an envelope as .npy or as a CSV file of one column."
_ONE_EACH = "Give each talker a file of their own."
_TEXT = (".csv", ".tsv", ".txt")
_LEAST_AGREEMENT = 0.7
"""Between the loudness of a WAV file's channels. One talker at two ears gives nearly 1."""


def is_wav(path: Path) -> bool:
    return path.suffix.lower() in (".wav", ".wave")


def read_wav(path: Path) -> tuple[np.ndarray, int]:
    """One talker's samples, of shape (time,), and their rate. Of stereo, the louder channel."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            sfreq, samples = scipy.io.wavfile.read(path)
    except (ValueError, EOFError, struct.error, UnboundLocalError, ZeroDivisionError) as error:
        reason = printable(str(error))[:200]
        raise InputError(f"{path} is not a plain WAV file ({reason}). Save it as PCM.") from error
    if any("EOF" in str(warning.message) for warning in caught):
        raise InputError(f"{path} is cut short: its header promises more. Copy it again.")
    if sfreq < AUDIO_RATE:
        raise InputError(
            f"{path} has a rate of {sfreq} Hz, and speech needs at least {AUDIO_RATE}. If it is an "
            "envelope, save it as .npy or CSV, at the recording's rate."
        )
    channels = np.atleast_2d(samples.T).astype(np.float32)
    _check_values(str(path), channels)
    channels -= channels.mean(1, keepdims=True)
    channels = channels[channels.any(1)]
    n_frame = sfreq // 10
    if len(channels) > 1 and (n_frames := channels.shape[1] // n_frame) > 20:
        loudness = channels[:, : n_frames * n_frame].reshape(len(channels), n_frames, -1).std(2)
        with np.errstate(invalid="ignore"):
            if np.corrcoef(loudness).min() < _LEAST_AGREEMENT:
                raise InputError(f"{path} has different sounds in its channels. {_ONE_EACH}")
    return channels[channels.std(1).argmax()], sfreq


def read_envelope(path: Path) -> np.ndarray:
    """The envelope in a ``.npy`` or CSV file, of shape (time,)."""
    if path.suffix.lower() == ".npy":
        try:
            with path.open("rb") as file:
                return as_envelope(str(path), np.lib.format.read_array(file, allow_pickle=False))
        except (ValueError, EOFError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} is not an array of numbers ({error}). {_ADVICE}") from error
    if not path.name.lower().removesuffix(".gz").endswith(_TEXT):
        raise InputError(f"{path} is not in a format for speech. {_ADVICE}")
    sniff_text(path)
    return as_envelope(str(path), _column(path, decode(str(path), read_unzipped(path), _ADVICE)))


def as_envelope(source: str, values: Any) -> np.ndarray:
    """``values`` as one envelope of shape (time,), from that or from a single row or column."""
    array = np.squeeze(values)
    if array.dtype.kind not in "iuf" or array.ndim == 0:
        raise InputError(f"{source} holds no series of real numbers. {_ADVICE}")
    if array.ndim != 1:
        raise InputError(
            f"{source} has the shape {np.shape(values)}, and an envelope has one column. "
            + _ONE_EACH
        )
    _check_values(source, array)
    return array.astype(np.float64)


def _check_values(source: str, values: np.ndarray) -> None:
    if n_bad := (~np.isfinite(values)).sum():
        raise InputError(f"{source} has {n_bad} NaN or infinite samples. Repair them.")
    if not values.size or (values == values[..., :1]).all():
        raise InputError(f"{source} is silent: it never changes. Give the speech that was played.")


def _column(path: Path, text: str) -> list[float]:
    """The numbers in text of one column, below any header. A missing one would shift the rest."""
    lines = (line.strip().strip(",;").strip("\"' ") for line in text.rstrip("\x1a").splitlines())
    cells = list(dropwhile(lambda pair: pair[1][:1] in ("", "#"), enumerate(lines, 1)))
    while cells and not cells[-1][1]:
        cells.pop()
    title = cells[0][1] if cells else ""
    # A data frame names its one column 0, and writes every later zero as 0.0.
    is_frames = title == "0" and not any(cell.isdecimal() for _, cell in cells[1:])
    if is_frames or (title[:1].isalpha() and title.lower() not in ("nan", "inf", "na", "n/a")):
        if re.search(r"[,;\t]", title):
            raise InputError(f"{path} has the columns {printable(title)[:100]}. {_ADVICE}")
        del cells[0]
    values = []
    for line, cell in cells:
        value = (
            float(cell.replace(",", ".").replace("\u2212", "-")) if is_number(cell) else math.nan
        )
        if not math.isfinite(value):
            raise InputError(
                f"{path}, line {line}, has {printable(cell)[:60]!r}, where one number belongs. "
                + _ADVICE
            )
        values.append(value)
    return values
