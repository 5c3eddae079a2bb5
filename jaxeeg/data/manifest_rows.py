"""A manifest's text: a CSV table with one row per labelled stretch of a recording."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxeeg.data.recording import EPOCH_S
from jaxeeg.data.tables import Table
from jaxeeg.errors import InputError

_REQUIRED = ("file", "subject", "label")
_OPTIONAL = ("trial", "start", "stop", "simulated")
_OF_EVENTS = ("onset", "location", "relative")
_ADVICE = (
    f"--data takes a manifest: a table that needs the columns {', '.join(_REQUIRED)}, and may "
    "have trial, start and stop."
)


class Row(NamedTuple):
    """``line`` counts from 1. ``stop_s`` is None for the end of the file.

    Attributes:
        onset_s: The event that the row is an epoch around, if it was given as one.
        location: The stimulus's, as a number if it is one.
    """

    line: int
    file: str
    subject: str
    label: str
    trial: str
    start_s: float
    stop_s: float | None
    simulated: bool
    onset_s: float | None
    location: float | str
    relative: str


def read_rows(path: Path, with_events: bool) -> list[Row]:
    """Without ``with_events``, their columns are ignored like any others."""
    table = Table(str(path), path.read_bytes(), _REQUIRED, _ADVICE)
    known = _REQUIRED + _OPTIONAL + _OF_EVENTS * with_events
    table.check_unique(known)
    columns = {name: table.column(name) for name in known if name in table.header}
    rows = [
        _row(table, line, {name: cells[i].strip() for name, i in columns.items()})
        for line, cells in table.rows()
    ]
    if not rows:
        raise InputError(f"{path} has no rows below its header. Add one for each trial.")
    return rows


def _row(table: Table, line: int, cells: dict[str, str]) -> Row:
    where = f"{table.source}, line {line},"
    if empty := [name for name in _REQUIRED + _OF_EVENTS if cells.get(name) == ""]:
        raise InputError(f"{where} has no {empty[0]}. Fill it in, or remove the row.")

    def seconds(name: str) -> float | None:
        if not (text := cells.get(name)):
            return None
        if not 0 <= (value := table.number(text)) < math.inf:
            raise InputError(f"{where} has {text!r} as its {name}. Give seconds, from 0 up.")
        return value

    start_s, stop_s, onset_s = seconds("start") or 0.0, seconds("stop"), seconds("onset")
    if onset_s is not None:
        if cells.get("start") or cells.get("stop"):
            raise InputError(f"{where} has an onset and a start or stop. Give one or the other.")
        start_s, stop_s = onset_s - EPOCH_S / 2, onset_s + EPOCH_S / 2
    if stop_s is not None and stop_s <= start_s:
        raise InputError(
            f"{where} stops at {stop_s:g} s and starts at {start_s:g} s. Give both in seconds from "
            "the start of the file."
        )
    # A no-break space or a stray control character must not make a second class or subject.
    subject, label, trial, location, relative = (
        re.sub(r"[\s\x00-\x1f]+", " ", cells.get(name, "")).strip()
        for name in ("subject", "label", "trial", "location", "relative")
    )
    simulated = cells.get("simulated", "").lower() in ("1", "true", "yes")
    place = number if math.isfinite(number := table.number(location)) else location.lower()
    stretch = line, cells["file"], subject, label, trial, start_s, stop_s
    return Row(*stretch, simulated, onset_s, place, relative)
