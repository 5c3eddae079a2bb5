"""A user's own recordings as a dataset, through a manifest that labels them."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import psutil

from jaxeeg.data import channels
from jaxeeg.data.dataset import Dataset, Task
from jaxeeg.data.io import events
from jaxeeg.data.io.raw import ReadOptions, RecordingFile, open_file
from jaxeeg.data.manifest.intervals import by_epoch, by_event, in_order
from jaxeeg.data.manifest.labels import Labels, labels_of
from jaxeeg.data.manifest.rows import Row, read_rows
from jaxeeg.data.manifest.stimulus_locations import Locations, locations_of
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.errors import InputError
from jaxeeg.files import digest
from jaxeeg.signal.cap import Cap

log = logging.getLogger(__name__)

NAME = "manifest"
FILE_NAME = "manifest.csv"
_BYTES_PER_SAMPLE = 32
"""To prepare a recording: a few copies in double precision."""


@dataclass(frozen=True)
class ManifestOptions:
    """What the flags say of a manifest.

    Attributes:
        events: The label of each event, by its name. With none, the rows have the labels.
        trigger_s: How long an event lasts that has no duration.
    """

    reading: ReadOptions = field(default_factory=ReadOptions)
    events: Mapping[str, str] = field(default_factory=dict)
    trigger_s: float = 2
    channels: tuple[str, ...] = ()
    task: Task | None = None


def open_manifest(
    path: Path, options: ManifestOptions, with_events: bool = False
) -> tuple[Dataset, Path]:
    """The dataset and its folder, given the manifest or a folder that holds ``manifest.csv``.

    Every row is checked against its file. The electrodes are those of the first file.
    If ``with_events``, rows may be epochs around an onset, and may give the stimulus's location.
    """
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(
            f"The manifest {path} does not exist. Give a CSV file with the columns file, subject "
            "and label, or name a published dataset with an experiment's --dataset."
        )
    given = read_rows(path, with_events, with_labels=not options.events)
    cap, rows, parts, seen = None, [], {}, list[events.Event]()
    for name, of_file in _grouped(given, lambda row: row.file).items():
        file = _open(path, of_file[0], options.reading)
        cap = cap or _cap(file, options.channels)
        channels.picker(file.raw.ch_names, cap, file.source, options.reading.interpolate)
        _check_memory(file, cap)
        kept = in_order(path, of_file, file.duration_s)
        if options.events:
            found = events.events_of(file)
            kept, seen = _of_events(file, kept, found, options, with_events), seen + found
        elif file.n_per_epoch:
            kept = [epoch for row in kept for epoch in by_epoch(row, file)]
        if not kept:
            log.warning("%s gives no trial: its rows hold no chosen event or whole epoch.", name)
        rows += kept
        parts[name] = _parts(path.parent, name, file)
    assert cap is not None
    _check_events(path, options.events, seen, rows)

    labels, locations = labels_of(path, rows, options.task), locations_of(path, rows)
    by_subject = {
        subject: _trials(its_rows, labels, locations)
        for subject, its_rows in _grouped(rows, lambda row: row.subject).items()
    }
    scores = labels.scores.values()
    return Dataset(
        name=NAME,
        classes=labels.classes,
        cap=cap,
        files={
            subject: (path.name, *dict.fromkeys(part for row in trials for part in parts[row.file]))
            for subject, trials in by_subject.items()
        },
        max_trial_s=round(max(row.duration_s for row in rows), 6),
        sniff=lambda path: None,
        read=partial(_read, by_subject, cap, options.reading),
        origin=None,
        conditions=locations.conditions,
        relative_classes=locations.relative_classes,
        score_range=(min(scores), max(scores)) if scores else None,
        trials=tuple(trial for trials in by_subject.values() for trial in trials.values()),
        variant=digest(asdict(options.reading), rows),
    ), path.parent


open_erp_manifest = partial(open_manifest, with_events=True)


def _grouped(rows: Sequence[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _open(manifest: Path, row: Row, reading: ReadOptions) -> RecordingFile:
    if not os.path.exists(source := manifest.parent / row.file):  # noqa: PTH110 (never raises)
        raise InputError(
            f"{manifest}, line {row.line}, names {source}, which does not exist. Paths are "
            "relative to the manifest's folder."
        )
    return open_file(source, replace(reading, sfreq=row.sfreq or reading.sfreq))


def _cap(file: RecordingFile, names: Sequence[str]) -> Cap:
    return channels.subset(file.cap, names, file.source) if names else file.cap


def _check_memory(file: RecordingFile, cap: Cap) -> None:
    needed = _BYTES_PER_SAMPLE * len(cap.names) * len(file.stretches[0])
    if needed > (limit := psutil.virtual_memory().total):
        raise InputError(
            f"{file.source} is too long to train on: it is prepared whole, which would take "
            f"{needed / 1e9:.0f} GB of {limit / 1e9:.0f}. Split it into shorter files, or give "
            "fewer --channels."
        )


def _parts(folder: Path, name: str, file: RecordingFile) -> list[str]:
    """The paths of a recording's files, relative to ``folder``.

    A BrainVision or EEGLAB recording keeps its samples in a second file.
    """
    paths = [Path(file.source), *filter(None, file.raw.filenames)]
    paths += [Path(file.source).with_suffix(".fdt")] * bool(file.n_per_epoch)
    others = (
        os.path.relpath(p, folder) for p in paths if p.is_file() and not p.samefile(folder / name)
    )
    return [name] * (folder / name).is_file() + list(others)


def _of_events(
    file: RecordingFile,
    rows: list[Row],
    found: list[events.Event],
    options: ManifestOptions,
    centred: bool,
) -> list[Row]:
    chosen, centred = events.select(found, options.events), centred and not file.n_per_epoch
    return [
        event_row
        for row in rows
        for event_row in by_event(row, chosen, options.events, options.trigger_s, centred)
    ]


def _check_events(
    path: Path, labels: Mapping[str, str], seen: list[events.Event], rows: list[Row]
) -> None:
    matched = {name for _, name in events.select(seen, labels)}
    if absent := [name for name in labels if name not in matched]:
        raise InputError(
            f"--events: no recording in {path} has the event {absent[0]!r}. Their events are: "
            f"{events.counted(seen)}."
        )
    if not rows:
        raise InputError(f"No row of {path} holds an event or a whole epoch. Check start and stop.")


def _trials(rows: list[Row], labels: Labels, locations: Locations) -> dict[Row, Trial]:
    """The `Trial` of each of one subject's rows."""
    n_rows = Counter(row.trial for row in rows)

    def trial(row: Row) -> Trial:
        group = row.trial or row.place
        is_alone = n_rows[row.trial] == 1 or not row.trial
        name = (
            group
            if is_alone
            else row.place
            if group.startswith("line ")
            else f"{group}, {row.place}"
        )
        label = 0 if labels.scores else labels.classes.index(row.label)
        return Trial(
            row.subject,
            name,
            label,
            group,
            story="",
            start_s=row.start_s,
            duration_s=row.duration_s,
            simulated=row.simulated,
            score=labels.scores.get(row.label, 0),
            **locations.of_row[row],
        )

    return {row: trial(row) for row in rows}


def _read(
    by_subject: dict[str, dict[Row, Trial]],
    cap: Cap,
    reading: ReadOptions,
    subject: str,
    paths: Sequence[Path],
) -> Iterator[Recording]:
    trials = by_subject[subject]
    for name, rows in _grouped(list(trials), lambda row: row.file).items():
        file = _open(paths[0], rows[0], reading)
        picker = channels.picker(file.raw.ch_names, cap, file.source, reading.interpolate)
        notes = [f"{name}: {note}" for note in (*file.notes, *picker.notes)]
        unused = [n for i, n in enumerate(file.raw.ch_names) if i not in picker.rows] + file.ignored
        notes += [f"dropped channels that are not the cap's EEG: {', '.join(unused)}"] * bool(
            unused
        )
        in_file = [trials[row] for row in rows]
        parts = [(file.stretches[0], in_file)]
        if size := file.n_per_epoch:  # No filter may run from one epoch into the next.
            starts = (round(trial.start_s * file.sfreq / size) * size for trial in in_file)
            parts = [
                (range(start, start + size), [replace(t, start_s=0, duration_s=size / file.sfreq)])
                for start, t in zip(starts, in_file, strict=True)
            ]
        for samples, within in parts:
            signal = picker.complete(file.read(picker.rows, samples))
            header = file.source, signal, file.sfreq, cap.names
            yield Recording(*header, tuple(within), tuple(notes)).whole_epochs()
