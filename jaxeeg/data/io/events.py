"""A recording's events: its annotations, and the codes on its stimulus channel."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import mne
import numpy as np

from jaxeeg.data.io.raw import RecordingFile
from jaxeeg.errors import InputError

_TRIGGER_BITS = 0xFFFF
"""Above these, BioSemi keeps the amplifier's status."""


class Event(NamedTuple):
    """An annotation or trigger, in seconds from the first sample. A trigger's duration is 0."""

    onset_s: float
    duration_s: float
    name: str


def events_of(file: RecordingFile) -> list[Event]:
    """A recording's annotations and triggers, in the order of time."""
    raw = file.raw
    events = [
        Event(float(mark["onset"] - raw.first_time), float(mark["duration"]), mark["description"])
        for mark in raw.annotations
    ]
    # BrainVision gives every marker one sample, and EEGLAB may give none a duration.
    events = [e if e.duration_s > 1.5 / file.sfreq else e._replace(duration_s=0) for e in events]
    stimuli = mne.pick_types(raw.info, stim=True, exclude=())
    if len(stimuli) and file.n_per_epoch is None:
        combined = [i for i in stimuli if raw.ch_names[i] in ("STI101", "STI 014")]
        events += _triggers(file, (combined or stimuli)[0])
    return sorted(events)


def _triggers(file: RecordingFile, row: int) -> list[Event]:
    chunks = (chunk[0] / file.microvolts for chunk in file.chunks([row], file.stretches[0]))
    found, start, before = [], 0, 0
    for chunk in chunks:
        codes = np.nan_to_num(chunk).round().astype(np.int64) & _TRIGGER_BITS
        for i in np.flatnonzero((np.diff(codes, prepend=before) != 0) & (codes != 0)):
            found.append(Event(float(start + i) / file.sfreq, 0, str(codes[i])))
        start, before = start + len(codes), codes[-1]
    return found


def parse_events(pairs: Sequence[str]) -> dict[str, str]:
    """The label of each event, by its name, from the values of ``--events``.

    ``T1=left`` gives the event T1 the label left. ``T1`` alone is its own label.
    """
    labels: dict[str, str] = {}
    for pair in pairs:
        name, has_label, label = (part.strip() for part in pair.partition("="))
        if not name or (has_label and not label) or _key(name) in map(_key, labels):
            raise InputError(
                f"--events takes each event once, as NAME=LABEL, such as T1=left; got {pair!r}."
            )
        labels[name] = label or name
    return labels


def select(events: Iterable[Event], labels: Mapping[str, str]) -> list[tuple[Event, str]]:
    """The events that ``labels`` names, each with that name.

    Case and spaces don't count, and ``S1`` also means BrainVision's ``Stimulus/S  1``.
    """
    names = {_key(name): name for name in labels}
    pairs = (
        (event, names.get(_key(event.name)) or names.get(_key(event.name.rpartition("/")[2])))
        for event in events
    )
    return [(event, name) for event, name in pairs if name]


def counted(events: Iterable[Event], most: int = 30) -> str:
    """The ``most`` first kinds of event with their counts, as text: ``T1 (7), T2 (8)``."""
    counts = sorted(Counter(event.name for event in events).items())
    listed = ", ".join(f"{name} ({count})" for name, count in counts[:most]) or "none"
    return listed + f", and {len(counts) - most} more kinds" * (len(counts) > most)


def _key(name: str) -> str:
    return "".join(name.casefold().split())
