"""``--download``: the only code that uses the network."""

import logging
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import pooch

from jaxeeg.data.dataset import ArchivesSource, Dataset, FileListSource, ZipSource
from jaxeeg.data.locate import find_files
from jaxeeg.errors import InputError, damaged_file, wrong_file
from jaxeeg.files import atomic_path, lock_for

log = logging.getLogger(__name__)

_RETRIES = 3


def download(dataset: Dataset, root: Path, subjects: Sequence[str], mirror: str | None) -> None:
    """Fetch the files that ``root`` lacks, for ``subjects`` or for all. Existing files stay."""
    assert dataset.origin is not None
    origin = dataset.origin._replace(host=(mirror or dataset.origin.host).rstrip("/"))
    if root.is_file():
        raise InputError(f"--data {root} is a file. Give a folder to download into.")
    with lock_for(root / dataset.name):
        found = find_files(dataset, root)
        names = [n for s in subjects or dataset.files for n in dataset.files[s] if n not in found]
        if names and isinstance(origin, FileListSource):
            _fetch_listed(origin, root, names)
        elif names and isinstance(origin, ZipSource):
            # The archive is large, so every subject is unpacked while it is here.
            lacking = [n for files in dataset.files.values() for n in files if n not in found]
            _fetch_zipped(origin, root, names, lacking)
        elif isinstance(origin, ArchivesSource):
            # No checksum is published. Reading an archive checks the CRC-32 that it holds.
            for archive in dict.fromkeys(origin.archive_of[name] for name in names):
                dataset.sniff(_fetch(f"{origin.host}/{archive}", root, archive, None, True))


def _fetch_listed(origin: FileListSource, root: Path, names: Sequence[str]) -> None:
    url = f"{origin.host}/{origin.listing}"
    with tempfile.TemporaryDirectory() as folder:
        listing = _fetch(url, Path(folder), "listing", None, False).read_text(errors="replace")
    try:
        parsed = origin.parse(listing)
        remotes = {name: parsed[name] for name in names}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"--download: {url} doesn't list the checksums of the dataset's files ({error!r}). "
            f"Try again later, or put the files in {root} yourself."
        ) from error
    for name, remote in remotes.items():
        _fetch(f"{origin.host}/{remote.path}", root, name, remote.checksum, True)


def _fetch_zipped(
    origin: ZipSource, root: Path, needed: Sequence[str], wanted: Sequence[str]
) -> None:
    """Download the archive and unpack the ``wanted`` files, of which ``needed`` must be there.

    No checksum is published, but the archive holds a CRC-32 of each file, which is checked.
    """
    path = _fetch(f"{origin.host}/{origin.archive}", root, Path(origin.archive).name, None, True)
    if not zipfile.is_zipfile(path):
        raise wrong_file(path, "a whole ZIP archive")
    try:
        with zipfile.ZipFile(path) as archive:
            depth = len(PurePosixPath(needed[0]).parts)
            members = {"/".join(PurePosixPath(m).parts[-depth:]): m for m in archive.namelist()}
            if absent := [name for name in needed if name not in members]:
                raise damaged_file(path, f"holds no {absent[0]}")
            for name in filter(members.__contains__, wanted):
                (root / name).parent.mkdir(exist_ok=True)
                with (
                    atomic_path(root / name) as partial,
                    archive.open(members[name]) as source,
                    partial.open("wb") as target,
                ):
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise damaged_file(path, f"is damaged ({error})") from error
    log.info("Unpacked what is needed from %s, which can now be deleted.", path)


def _fetch(url: str, folder: Path, name: str, checksum: str | None, with_bar: bool) -> Path:
    """Download ``url`` as ``folder / name``, and return that path.

    Pooch writes to a temporary name, and renames the file once its checksum matches.
    """
    source = pooch.create(
        folder, "", registry={name: checksum}, urls={name: url}, retry_if_failed=_RETRIES
    )
    downloader = pooch.HTTPDownloader(progressbar=with_bar, timeout=60)
    try:
        return Path(source.fetch(name, downloader=downloader))
    except (OSError, ValueError) as error:
        raise InputError(
            f"--download: could not fetch {url}: {error}\nFinished files are kept. Run the same "
            f"command to go on, or put the file in {folder} yourself."
        ) from error
