"""A user's own recordings as a dataset, through a manifest that labels them."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

from jaxeeg.data.channels import match_channels
from jaxeeg.data.dataset import Dataset
from jaxeeg.data.locations import Locations, locations_of
from jaxeeg.data.manifest_rows import Row, read_rows
from jaxeeg.data.own_files import cap_of, open_raw
from jaxeeg.data.recording import Recording, Trial
from jaxeeg.errors import InputError

NAME = "manifest"
FILE_NAME = "manifest.csv"
_SLACK_S = 0.01
"""Times that were rounded for the table may overlap, or pass the file's end, by this much."""


def open_manifest(path: Path, with_events: bool = False) -> tuple[Dataset, Path]:
    """The dataset and its folder, given the manifest or a folder that holds ``manifest.csv``.

    Every row is checked against its file's header. The electrodes are those of the first file.
    ``with_events``, rows may be epochs around an onset, and may give the stimulus's location.
    """
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(
            f"The manifest {path} does not exist. Give --data a CSV file with the columns file, "
            "subject and label, or name a published dataset with --dataset."
        )
    given = [row._replace(file=os.path.normpath(row.file)) for row in read_rows(path, with_events)]
    classes = tuple(sorted({row.label for row in given}))
    if len(classes) < 2:
        raise InputError(f"Every label in {path} is {classes[0]!r}. Give at least two classes.")

    locations = locations_of(path, given)

    cap, rows, parts = None, [], {}
    for file, of_file in _grouped(given, lambda row: row.file).items():
        source = path.parent / file
        if not source.exists():
            raise InputError(
                f"{path}, line {of_file[0].line}, names {source}, which does not exist. Paths are "
                "relative to the manifest's folder."
            )
        raw = open_raw(source)
        cap = cap or cap_of(raw, source)
        match_channels(raw.ch_names, cap.names, str(source))
        rows += _in_order(path, of_file, raw.n_times / raw.info["sfreq"])
        # A BrainVision or EEGLAB recording keeps its samples in a second file.
        others = [os.path.relpath(p, path.parent) for p in raw.filenames if not source.samefile(p)]
        parts[file] = [file, *others] if source.is_file() else others
    assert cap is not None

    by_subject = _grouped(rows, lambda row: row.subject)
    return Dataset(
        name=NAME,
        classes=classes,
        cap=cap,
        files={
            subject: (path.name, *dict.fromkeys(part for row in own for part in parts[row.file]))
            for subject, own in by_subject.items()
        },
        max_trial_s=round(max(map(_duration_s, rows)), 6),
        sniff=lambda path: None,
        read=partial(_read, by_subject, classes, locations),
        origin=None,
        conditions=locations.conditions,
        relative_classes=locations.relative_classes,
    ), path.parent


def _grouped(rows: Sequence[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _duration_s(row: Row) -> float:
    assert row.stop_s is not None
    return row.stop_s - row.start_s


def _in_order(manifest: Path, rows: Sequence[Row], end_s: float) -> list[Row]:
    """One file's rows by time, each with its stop. Shared samples would leak between folds."""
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
        if a.start_s + _duration_s(a) > b.start_s + _SLACK_S and not stay_together:
            remedy = "both the same trial" if are_epochs else "each its own start and stop"
            raise InputError(
                f"{manifest}, lines {a.line} and {b.line}, overlap in {a.file}, so a model could "
                f"be tested on samples that it has trained on. Give {remedy}."
            )
    return ordered


def _read(
    by_subject: dict[str, list[Row]],
    classes: Sequence[str],
    locations: Locations,
    subject: str,
    paths: Sequence[Path],
) -> Iterator[Recording]:
    rows, folder = by_subject[subject], paths[0].parent
    n_rows = Counter(row.trial for row in rows)

    def trial(row: Row) -> Trial:
        group = row.trial or f"line {row.line}"
        name = f"{group}, line {row.line}" if row.trial and n_rows[row.trial] > 1 else group
        span, label = (row.start_s, _duration_s(row)), classes.index(row.label)
        known = locations.of_line[row.line]
        return Trial(subject, name, label, group, "", *span, row.simulated, **known)

    for file, of_file in _grouped(rows, lambda row: row.file).items():
        raw = open_raw(folder / file, preload=True)
        signal, trials = raw.get_data() * 1e6, tuple(map(trial, of_file))
        header = raw.info["sfreq"], tuple(raw.ch_names)
        yield Recording(str(folder / file), signal, *header, trials).whole_epochs()
