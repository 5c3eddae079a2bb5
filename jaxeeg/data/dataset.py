"""What jaxeeg needs to know of a published dataset, and how it finds the files."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxeeg.data.recording import Recording
from jaxeeg.errors import InputError

log = logging.getLogger(__name__)


class Remote(NamedTuple):
    """A file's address below the dataset's host, and its checksum as ``algorithm:hex``."""

    path: str
    checksum: str


@dataclass(frozen=True)
class Dataset:
    """A published dataset.

    Attributes:
        files: Each subject's files, as paths below the dataset's folder.
        max_trial_s: No trial is longer.
        sniff: Refuses a wrong or truncated file from its header, before any long work.
        read: One file's recordings, given its subject and path.
        listing: The address below ``host`` of the document that lists the checksums.
        parse_listing: That document's text to each file's `Remote`.
    """

    name: str
    classes: tuple[str, ...]
    ch_names: tuple[str, ...]
    files: Mapping[str, tuple[str, ...]]
    max_trial_s: float
    sniff: Callable[[Path], None]
    read: Callable[[str, Path], Iterator[Recording]]
    host: str
    listing: str
    parse_listing: Callable[[str], Mapping[str, Remote]]

    def subject_ids(self, given: Sequence[str]) -> tuple[str, ...]:
        """The dataset's ids, in its order, for ids or plain numbers."""
        ids = {int(subject.lstrip("S")): subject for subject in self.files}
        numbers = set()
        for text in given:
            match = re.fullmatch(r"[Ss]?(\d+)", text.strip())
            if not match or int(match[1]) not in ids:
                first, *_, last = self.files
                raise InputError(
                    f"--subjects: {self.name} has no subject {text!r}. Give ids from {first} to "
                    f"{last}, or plain numbers, with spaces between them."
                )
            numbers.add(int(match[1]))
        return tuple(ids[number] for number in sorted(numbers))


def find_files(dataset: Dataset, root: Path) -> dict[str, Path]:
    """Those of the dataset's files that lie in ``root``, as published or in any folder below."""
    by_name: dict[str, list[Path]] = {}
    wanted = [name for names in dataset.files.values() for name in names]
    for suffix in {PurePosixPath(name).suffix for name in wanted}:
        for path in sorted(root.rglob(f"*{suffix}")):
            by_name.setdefault(path.name, []).append(path)
    found = {}
    for name in wanted:
        in_place = (root / name).is_file()
        paths = [root / name] if in_place else by_name.get(PurePosixPath(name).name, [])
        if len(paths) > 1:
            raise InputError(
                f"--data {root} holds {name} more than once: {paths[0]} and {paths[1]}. "
                "Point --data at the folder that you mean."
            )
        if paths:
            found[name] = paths[0]
    return found


def locate(dataset: Dataset, root: Path, subjects: Sequence[str]) -> dict[str, list[Path]]:
    """Each subject's files, sniffed. With no ``subjects``, those of every subject in ``root``."""
    if not root.is_dir():
        problem = "is a file, not a folder" if root.exists() else "does not exist"
        raise InputError(
            f"--data {root} {problem}. Give the folder that holds the {dataset.name} files, or "
            "add --download to fetch them into a new one."
        )
    found = find_files(dataset, root)
    present = [s for s, names in dataset.files.items() if any(name in found for name in names)]
    if not present:
        example = next(iter(dataset.files.values()))[0]
        raise InputError(
            f"--data {root} holds no {dataset.name} files, such as {example}. Add --download to "
            "fetch them, or check --data and --dataset."
        )
    if not subjects and len(present) < len(dataset.files):
        log.info(
            "%s holds %d of %s's %d subjects.", root, len(present), dataset.name, len(dataset.files)
        )
    located = {}
    for subject in subjects or present:
        missing = [name for name in dataset.files[subject] if name not in found]
        if missing:
            raise InputError(
                f"Subject {subject} is missing from --data {root}: no {', '.join(missing)}. The "
                f"folder has files of {', '.join(present)}. Add --download, or change --subjects."
            )
        located[subject] = [found[name] for name in dataset.files[subject]]
        for path in located[subject]:
            dataset.sniff(path)
    return located


def wrong_file(path: Path, expected: str) -> InputError:
    """The error for a file that doesn't start as ``expected`` does, saying what it is instead."""
    with path.open("rb") as file:
        head = file.read(512).lstrip().lower()
    if not head:
        found = "is empty"
    elif head.startswith(b"<") or b"<html" in head:
        found = "is an HTML page, probably a server's error saved under the file's name"
    elif head.startswith((b"version https://git-lfs", b"/annex/", b"../../.git/annex")):
        found = "is a Git LFS or git-annex pointer, not the data"
    else:
        found = f"starts with {head[:24]!r}"
    return damaged_file(path, f"is not {expected}: it {found}")


def damaged_file(path: Path, problem: str) -> InputError:
    return InputError(f"{path} {problem}. Delete it and fetch it again, with --download.")
