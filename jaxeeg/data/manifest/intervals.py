"""Which stretches of a file a manifest's rows stand for."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from jaxeeg.data.io.events import Event
from jaxeeg.data.io.raw import RecordingFile
from jaxeeg.data.manifest.rows import Row
from jaxeeg.data.recording import EPOCH_S
from jaxeeg.errors import InputError

_SLACK_S = 0.01
"""Times that were rounded for the table may overlap, or pass the file's end, by this much."""


def in_order(manifest: Path, rows: Sequence[Row], end_s: float) -> list[Row]:
    """One file's rows sorted by time, each with its stop filled in.

    Rows that overlap are refused, since shared samples would leak between folds.
    """
    ordered = []
    for row in sorted(rows, key=lambda row: row.start_s):
        last_s = (row.stop_s or row.start_s) if row.onset_s is None else row.onset_s
        if row.start_s >= end_s or last_s > end_s + _SLACK_S:
            raise InputError(
                f"{manifest}, line {row.line}, reaches {last_s:g} s, but {row.file} lasts "
                f"{end_s:g} s. Give times in seconds, not in samples."
            )
        stopped = row._replace(stop_s=min(row.stop_s or end_s, end_s))
        ordered.append(stopped if row.onset_s is None else row)
    for a, b in pairwise(ordered):
        are_epochs = a.onset_s is not None
        stay_together = are_epochs and a.trial and (a.subject, a.trial) == (b.subject, b.trial)
        if _overlap(a, b) and not stay_together:
            remedy = "both the same trial" if are_epochs else "each its own start and stop"
            raise InputError(
                f"{manifest}, lines {a.line} and {b.line}, overlap in {a.file}, so a model could "
                f"be tested on samples that it has trained on. Give {remedy}."
            )
    return ordered


def _overlap(a: Row, b: Row) -> bool:
    return a.start_s + a.duration_s > b.start_s + _SLACK_S


def _is_within(row: Row, start_s: float, stop_s: float) -> bool:
    return row.start_s - _SLACK_S <= start_s and stop_s <= row.start_s + row.duration_s + _SLACK_S


def by_epoch(row: Row, file: RecordingFile) -> list[Row]:
    """A row for each of the file's epochs that lies within ``row``.

    They share one label, which makes them one trial.
    """
    spans = [(part.start / file.sfreq, part.stop / file.sfreq) for part in file.stretches]
    return [
        row._replace(start_s=a, stop_s=b, trial=row.trial or row.place, part=f"epoch {number}")
        for number, (a, b) in enumerate(spans, 1)
        if _is_within(row, a, b)
    ]


def by_event(
    row: Row,
    events: Sequence[tuple[Event, str]],
    labels: Mapping[str, str],
    trigger_s: float,
    centred: bool,
) -> list[Row]:
    """A row for each event within ``row``.

    It lasts as long as the event, or ``trigger_s`` if that has no duration; or it is an epoch that
    is ``centred`` on the onset. Those that overlap are held out together.
    """
    end_s, rows = row.start_s + row.duration_s, list[Row]()
    inside = [pair for pair in events if row.start_s - _SLACK_S <= pair[0].onset_s < end_s]
    for number, (event, name) in enumerate(inside, 1):
        start_s = max(event.onset_s, row.start_s)
        stop_s = min(start_s + (event.duration_s or trigger_s), end_s)
        if centred:
            start_s, stop_s = event.onset_s - EPOCH_S / 2, event.onset_s + EPOCH_S / 2
        new = row._replace(start_s=start_s, stop_s=stop_s, part=f"event {number}")
        shares = next((other for other in rows[::-1][:8] if _overlap(other, new)), None)
        trial = row.trial or (shares.trial if shares else new.place)
        rows.append(new._replace(label=labels[name], trial=trial))
    return rows
