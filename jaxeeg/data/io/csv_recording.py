"""A recording as a CSV table: a row for each sample, and a column for each channel."""

import math
import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import mne
import numpy as np

from jaxeeg.data.channels import cap_of
from jaxeeg.data.io.csv_table import Table, is_number
from jaxeeg.data.units import MICROVOLTS, Unit, unit_named
from jaxeeg.errors import InputError
from jaxeeg.signal.channel_names import match_channels, standard_name

_ADVICE = "A signal needs a header that names its channels, and a row for each sample."
_WITH_UNIT = re.compile(r"(.+?)\s*(\([^()]*\)|\[[^\[\]]*\]|[ _](?:[uµμm]?V|m?s|sec))", re.I)
_CLOCK = re.compile(r"t|times?|time[ _]?stamps?|seconds|secs?")
_MARKER = re.compile(r"(markers?|triggers?|events?|stim|annotations?|status)[ _]?\d*")
_BOOKKEEPING = re.compile(
    r"|unnamed.*|#|n|id|index|row|counter|(sample|epoch|trial|subject)s?([ _].*)?|label|class|"
    r"target|condition|score|y|date"
)
_PER_SECOND = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000, "msec": 1000}
_RATES = 20, 50_000


class SignalTable(NamedTuple):
    """A CSV recording as it was read, with its ``ignored`` columns and ``notes`` for the user.

    ``raw`` is in volts if the table ``names_unit``, and otherwise holds its plain numbers.
    """

    raw: mne.io.RawArray
    names_unit: bool
    ignored: list[str]
    notes: list[str]


def read_signal(source: str, content: bytes, sfreq: float | None) -> SignalTable:
    """Parse a CSV recording. ``sfreq``, in Hz, is for a table whose times don't give the rate."""
    table = Table(source, content, (), _ADVICE, _likeness_to_a_header)
    if not table.names or sum(map(is_number, table.names)) * 2 > len(table.names):
        raise InputError(f"{source} has no header. {_ADVICE}")
    names, units = _names_and_units(table)
    keys = [name.lower() for name in names]
    if "epoch" in keys or {"file", "subject"} <= set(keys):
        what = "is a manifest" if "file" in keys else "has an epoch column"
        raise InputError(
            f"{source} can't be read as a continuous recording: it {what}. {_ADVICE} Save epochs "
            "as FIF."
        )
    clock = next((i for i, key in enumerate(keys) if _CLOCK.fullmatch(key)), None)
    markers = [i for i, key in enumerate(keys) if _MARKER.fullmatch(key)]
    others = [
        n for n in names if not (_CLOCK.fullmatch(k := n.lower()) or _BOOKKEEPING.fullmatch(k))
    ]
    if not (electrodes := cap_of(others).names):
        raise InputError(f"{source} has no EEG columns, only {', '.join(names)}. {_ADVICE}")
    columns = match_channels(names, electrodes, source)

    first = next(table.rows(), None)
    if clock is not None and not (first and is_number(first[1][clock])):
        clock = None
    numbers = table.numbers(columns if clock is None else [*columns, clock])
    notes: list[str] = []
    if clock is not None:
        sfreq = _rate(source, numbers[-1], _PER_SECOND.get(units[clock].lower()), notes) or sfreq
    if sfreq is None:
        raise InputError(
            f"{source} doesn't give its sampling rate. Give --csv-rate HZ (sfreq=HZ), or add a "
            "column 'time' in seconds."
        )

    named = [unit_named(units[column]) for column in columns]
    volts = _volts(source, [table.names[column] for column in columns], named)
    info = mne.create_info([names[column] for column in columns], sfreq, "eeg")
    raw = mne.io.RawArray(numbers[: len(columns)] * volts[:, None], info, verbose="error")
    raw.set_annotations(_annotations(table, markers, sfreq), verbose="error")
    ignored = [n for i, n in enumerate(names) if n and i not in (*columns, *markers, clock)]
    return SignalTable(raw, all(named), ignored, notes)


def _likeness_to_a_header(cells: list[str]) -> tuple[int, int]:
    words = {
        _bare(cell)[0] for cell in cells if cell and not re.fullmatch(r"[-+\d.,;|\seE]+", cell)
    }
    return sum(standard_name(word) is not None for word in words), len(words)


def _bare(name: str) -> tuple[str, str]:
    """Split a column's name from its unit: ``Cz (uV)`` gives ``Cz`` and ``uV``."""
    name = name.lstrip("#% ")
    match = _WITH_UNIT.fullmatch(name)
    return (match[1], match[2].strip("()[] _")) if match else (name, "")


def _names_and_units(table: Table) -> tuple[list[str], list[str]]:
    """Each column's name and unit. Units stand in the names, or in a row below them."""
    names, units = map(list, zip(*map(_bare, table.names), strict=True))
    line, cells = next(table.rows(), (0, []))
    if any(map(unit_named, cells)) and not any(map(is_number, cells)):
        table.skip_to(line)
        units = [cell.strip("()[] ") for cell in cells[: len(names)]]
    return names, units


def _volts(source: str, names: Sequence[str], units: Sequence[Unit | None]) -> np.ndarray:
    if any(units) and not all(units):
        raise InputError(
            f"{source} gives some electrodes a unit, but not {names[units.index(None)]}. Give all "
            "of them one, such as 'Cz (uV)', or none."
        )
    return np.array([MICROVOLTS[unit] / MICROVOLTS["V"] if unit else 1 for unit in units])


def _rate(source: str, times: np.ndarray, per_second: int | None, notes: list[str]) -> float | None:
    """The sampling rate in Hz that a column of times gives.

    It is None if the column only counts the rows, or is too coarse to tell.
    """
    steps = np.diff(times)
    if not steps.any() or (per_second is None and (steps == 1).all()):
        return None
    usual = np.median(steps[steps != 0])
    if usual < 0 or steps.min() < -max(100 * usual, 0.5 * (times.max() - times.min())):
        raise InputError(
            f"{source} goes back in time, at sample {steps.argmin() + 2}. Give each recording a "
            "file of its own, in the order of time."
        )
    # An even clock shows every lost row. A wireless one jitters, and shows only long gaps.
    is_even = np.mean(np.abs(steps - usual) < 0.4 * usual) > 0.99 and steps.min() > 0
    is_gap = steps > (1.75 if is_even else 100) * usual
    rate = 1 / steps[~is_gap].mean()
    if per_second is None:
        per_second = 1000 if rate < _RATES[0] else 1
    if not _RATES[0] <= (rate := rate * per_second) <= _RATES[1]:
        return None
    if is_gap.any():
        notes.append(
            f"its times have gaps ({is_gap.sum()}, the first after sample {is_gap.argmax() + 1}); "
            "the samples are taken as unbroken, and times are counted in them"
        )
    # Rounded times leave the rate this uncertain, and a wireless clock drifts.
    slack = max(0.5 * rate / len(times), 2e-3 * rate * (not is_even), 1e-6)
    return float(round(rate)) if math.isclose(rate, round(rate), abs_tol=slack) else float(rate)


def _annotations(table: Table, markers: Sequence[int], sfreq: float) -> mne.Annotations:
    """An annotation for each run of one value in a marker column.

    A run of one sample has no duration.
    """
    found = []
    for column in markers:
        cells = (row[column].strip() for _, row in table.rows())
        start = 0
        for cell, run in groupby(cells):
            length = sum(1 for _ in run)
            name = f"{number:.12g}" if math.isfinite(number := table.number(cell)) else cell
            if name.lower() not in ("", "0", "nan"):
                found.append((start / sfreq, length * (length > 1) / sfreq, name))
            start += length
    return mne.Annotations(*(zip(*found, strict=True) if found else ([], [], [])))
