"""Finding a dataset's files in the user's folder."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from jaxeeg.data.dataset import ArchivesSource, Audio, AudioSource, Dataset
from jaxeeg.errors import InputError, wrong_file

log = logging.getLogger(__name__)


def find_files(dataset: Dataset, root: Path) -> dict[str, Path]:
    """The path of each of the dataset's files that lies in ``root`` or in any folder below.

    For a file that is there only within its archive, this gives the archive.
    """
    found = find_named([name for names in dataset.files.values() for name in names], root)
    if not isinstance(dataset.origin, ArchivesSource):
        return found
    packed = {n: archive for n, archive in dataset.origin.archive_of.items() if n not in found}
    archives = find_named(list(dict.fromkeys(packed.values())), root)
    return found | {name: archives[a] for name, a in packed.items() if a in archives}


def find_named(names: Sequence[str], root: Path) -> dict[str, Path]:
    """The path of each of the files ``names`` that lies in ``root`` or in any folder below."""
    wanted = list(map(PurePosixPath, names))
    by_name: dict[str, list[Path]] = {}
    for suffix in {name.suffix for name in wanted}:
        for path in sorted(root.rglob(f"*{suffix}")):
            by_name.setdefault(path.name, []).append(path)
    n_namesakes = Counter(name.name for name in wanted)
    found = {}
    for name in wanted:
        paths = [root / name] if (root / name).is_file() else by_name.get(name.name, [])
        if n_namesakes[name.name] > 1:  # Then only its folder says whose file it is.
            paths = [path for path in paths if path.absolute().parent.name == name.parent.name]
        if len(paths) > 1:
            raise InputError(
                f"--data {root} holds {name} more than once: {paths[0]} and {paths[1]}. "
                "Point --data at the folder that you mean."
            )
        if paths:
            found[str(name)] = paths[0]
    return found


def locate(dataset: Dataset, root: Path, subjects: Sequence[str]) -> dict[str, list[Path]]:
    """The paths of each subject's files, after a check of their headers.

    With no ``subjects``, every subject in ``root`` is taken.
    """
    if dataset.origin is None:  # Its manifest has said where they are.
        return {s: [root / name for name in dataset.files[s]] for s in subjects or dataset.files}
    if not root.is_dir():
        problem = "is a file, not a folder" if root.exists() else "does not exist"
        raise InputError(
            f"--data {root} {problem}. Give the folder that holds the {dataset.name} files, or "
            "add --download to fetch them into a new one."
        )
    found = find_files(dataset, root)
    missing = {s: [n for n in names if n not in found] for s, names in dataset.files.items()}
    present = [s for s, names in dataset.files.items() if len(missing[s]) < len(names)]
    if not present:
        if dataset.lookalikes and (other := next(root.rglob(dataset.lookalikes[0]), None)):
            raise InputError(f"--data {root} holds {other.name}. {dataset.lookalikes[1]}")
        example = next(iter(dataset.files.values()))[0]
        raise InputError(
            f"--data {root} holds no {dataset.name} files, such as {example}. Add --download to "
            "fetch them, or check --data and --dataset."
        )
    chosen = subjects or [subject for subject in present if not missing[subject]] or present
    for subject in chosen:
        if missing[subject]:
            raise InputError(
                f"Subject {subject} is missing from --data {root}: no {', '.join(missing[subject])}"
                f". The folder has files of {', '.join(present)}. Add --download, or change "
                "--subjects."
            )
    if not subjects and len(chosen) < len(dataset.files):
        n_all = len(dataset.files)
        log.info("%s holds %d of %s's %d subjects.", root, len(chosen), dataset.name, n_all)
        for subject in (subject for subject in present if missing[subject]):
            log.warning("%s is left out: it has no %s.", subject, ", ".join(missing[subject]))

    located = {subject: [found[name] for name in dataset.files[subject]] for subject in chosen}
    for path in (path for paths in located.values() for path in paths):
        dataset.sniff(path)
    return located


def find_audio(origin: AudioSource, root: Path, names: Sequence[str]) -> Audio:
    """The path of each of the audio files ``names``, or the one that it would be downloaded to."""
    found = find_named([f"{origin.folder}/{name}" for name in names], root)
    return {n: found.get(f"{origin.folder}/{n}", root / origin.folder / n) for n in names}


def audio_of(dataset: Dataset, root: Path, subjects: Iterable[str]) -> Audio:
    """The audio files of all of the ``subjects``, whether they exist or not."""
    assert dataset.audio is not None
    return {name: path for s in subjects for name, path in dataset.audio(root, s).items()}


def check_audio(dataset: Dataset, root: Path, subjects: Iterable[str]) -> None:
    """Refuse a folder that lacks any of the speech that the ``subjects`` heard."""
    if dataset.origin is None:  # Its manifest has checked it.
        return
    audio = audio_of(dataset, root, subjects)
    if missing := [name for name, path in audio.items() if not path.is_file()]:
        remedy = "Put them in that folder."
        if dataset.audio_origin:
            archive = PurePosixPath(dataset.audio_origin.archive.archive).name
            remedy = f"Add --download, or unpack the dataset's {archive} into that folder."
        raise InputError(
            f"A model of speech needs {dataset.name}'s audio, and --data {root} lacks "
            f"{len(missing)} of the {len(audio)} files, such as {missing[0]}. {remedy}"
        )
    for path in (path for path in audio.values() if path.suffix == ".wav"):
        with path.open("rb") as file:
            if file.read(12)[8:] != b"WAVE":
                raise wrong_file(path, "a WAV file")
