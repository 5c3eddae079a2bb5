"""``--download``: the only code that uses the network.

Pooch keeps nothing of a transfer that is cut, and the files have gigabytes, so this resumes them.
"""

import logging
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from time import sleep
from typing import TypeVar

import pooch
import requests
from tqdm import tqdm
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from jaxeeg import __version__
from jaxeeg.data.dataset import ArchivesSource, Dataset, FileListSource, Remote, ZipSource
from jaxeeg.data.locate import audio_of, find_audio, find_files
from jaxeeg.errors import InputError, damaged_file, wrong_file
from jaxeeg.files import atomic_path, lock_for, partial_path

log = logging.getLogger(__name__)

# Zenodo turns away the default agent. A range counts bytes as they are sent, so none are packed.
_HEADERS = {"User-Agent": f"jaxeeg/{__version__}", "Accept-Encoding": "identity"}
_WAITS_S = (2, 4, 8, 16, 30, 60)
_MAX_RETRY_AFTER_S = 900
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_MAX_MISMATCHES = 2
_CHUNK_BYTES = 2**16

T = TypeVar("T")


class _FetchFailed(InputError):
    """A host did not give a file. The message says how to go on."""

    def __init__(self, url: str, reason: object, root: Path) -> None:
        super().__init__(
            f"--download: could not fetch {url}: {reason}\nWhat has arrived is kept. Run the same "
            f"command to go on, or put the dataset's files in {root} yourself."
        )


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
            for name, remote in _listed(origin, root, names).items():
                _fetch(f"{origin.host}/{remote.path}", root, name, remote.checksum)
        elif names and isinstance(origin, ZipSource):
            # The archive is large, so every subject is unpacked while it is here.
            lacking = [n for files in dataset.files.values() for n in files if n not in found]
            path = _fetch_archive(origin, root, is_mirror=bool(mirror))
            _unpack(path, root, names, lambda held: [name for name in lacking if name in held])
        elif isinstance(origin, ArchivesSource):
            # No checksum is published. Reading an archive checks the CRC-32 that it holds.
            for archive in dict.fromkeys(origin.archive_of[name] for name in names):
                dataset.sniff(_fetch(f"{origin.host}/{archive}", root, archive, None))


def download_audio(
    dataset: Dataset, root: Path, subjects: Iterable[str], mirror: str | None
) -> None:
    """Fetch the dataset's audio, if ``root`` has the ``subjects`` and lacks any that they heard."""
    if (origin := dataset.audio_origin) is None:
        return

    def lacking(held: Collection[str]) -> list[str]:
        names = [name for name in held if re.fullmatch(origin.pattern, name)]
        return [n for n, path in find_audio(origin, root, names).items() if not path.exists()]

    archive = origin.archive._replace(host=(mirror or origin.archive.host).rstrip("/"))
    with lock_for(root / dataset.name):
        audio = audio_of(dataset, root, subjects)
        if needed := [name for name, path in audio.items() if not path.exists()]:
            path = _fetch_archive(archive, root, is_mirror=bool(mirror))
            _unpack(path, root / origin.folder, needed, lacking)


def _listed(origin: FileListSource, root: Path, names: Sequence[str]) -> dict[str, Remote]:
    """The address and checksum of each of the files ``names``, from the host's listing."""
    url = f"{origin.host}/{origin.listing}"

    def read() -> str:
        with requests.get(url, headers=_HEADERS, timeout=60) as response:
            response.raise_for_status()
            return response.content.decode(errors="replace")

    listing = _with_retries(read, url, root)
    try:
        parsed = origin.parse(listing)
        return {name: parsed[name] for name in names}
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"--download: {url} doesn't list the checksums of the dataset's files ({error!r}). "
            f"Try again later, or put the files in {root} yourself."
        ) from error


def _fetch_archive(origin: ZipSource, root: Path, is_mirror: bool) -> Path:
    """Download the archive into ``root``, unless it is there, and return its path.

    The archive holds a CRC-32 of each file, which `_unpack` checks. That must do for an archive
    that the user has brought, and for a host that lists no checksum.
    """
    name, checksum = PurePosixPath(origin.archive).name, None
    if origin.listed and not (root / name).exists():
        try:
            listed = _listed(origin.listed._replace(host=origin.host), root, [name])
            checksum = listed[name].checksum
        except InputError:
            if not is_mirror:
                raise
            log.warning("The mirror lists no checksum of %s, so only its CRC-32 is checked.", name)
    path = _fetch(f"{origin.host}/{origin.archive}", root, name, checksum)
    if not zipfile.is_zipfile(path):
        raise wrong_file(path, "a whole ZIP archive")
    return path


def _unpack(
    path: Path,
    root: Path,
    needed: Sequence[str],
    wanted: Callable[[Collection[str]], Sequence[str]],
) -> None:
    """Unpack files of the archive at ``path`` into ``root``, whatever folders it has above them.

    Args:
        needed: The files that the archive must hold.
        wanted: Picks the files to unpack among those that it holds. It must pick no name that
            leads out of ``root``.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            depth = len(PurePosixPath(needed[0]).parts)
            members = {"/".join(PurePosixPath(m).parts[-depth:]): m for m in archive.namelist()}
            if absent := [name for name in needed if name not in members]:
                raise damaged_file(path, f"holds no {absent[0]}")
            for name in wanted(members):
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


def _fetch(url: str, root: Path, name: str, checksum: str | None) -> Path:
    """Download ``url`` as ``root / name`` unless that exists, and return that path.

    The file has a hidden name until it is whole and matches ``checksum``, as ``algorithm:hex``.
    """
    if (path := root / name).exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(path)
    version = partial.with_suffix(".version")
    algorithm, _, expected = (checksum or "").partition(":")
    for _ in range(_MAX_MISMATCHES):
        _with_retries(
            lambda: _append(url, partial, version, name), url, root, lambda: _size(partial)
        )
        version.unlink(missing_ok=True)
        if not checksum or (found := pooch.file_hash(str(partial), algorithm)) == expected.lower():
            return partial.replace(path)
        partial.unlink()
        log.warning("%s did not match its checksum, and was deleted.", name)
    reason = f"its {algorithm.upper()} hash is {found}, and the host lists {expected}"
    raise _FetchFailed(url, reason, root)


def _append(url: str, partial: Path, version: Path, name: str) -> None:
    """Add the rest of ``url`` to ``partial``, or start again if the host can't or won't resume.

    The file ``version`` keeps the host's mark of the content, so that two versions are never mixed.
    """
    headers, n_held = dict(_HEADERS), _size(partial)
    if n_held:
        headers["Range"] = f"bytes={n_held}-"
        if _size(version):
            headers["If-Range"] = version.read_text("latin-1")
    with requests.get(url, headers=headers, stream=True, timeout=60) as response:
        sent = response.headers.get("Content-Range", "")
        if response.status_code == 416 and sent == f"bytes */{n_held}":
            return
        span = re.fullmatch(rf"bytes {n_held}-\d+/(\d+|\*)", sent)
        if response.status_code == 416 or (response.status_code == 206 and not span):
            partial.unlink(missing_ok=True)
            raise requests.ConnectionError("the host can't go on from where the file was cut")
        response.raise_for_status()
        if response.status_code != 206:
            n_held, tag = 0, response.headers.get("ETag", "W/")
            partial.write_bytes(b"")
            mark = response.headers.get("Last-Modified", "") if tag.startswith("W/") else tag
            version.write_text(mark, "latin-1")
        length = span[1] if span else response.headers.get("Content-Length", "")
        total = int(length) if length.isdecimal() else None
        with (
            partial.open("ab") as file,
            tqdm(desc=name, total=total, initial=n_held, unit="B", unit_scale=True) as bar,
        ):
            for chunk in response.iter_content(_CHUNK_BYTES):
                bar.update(file.write(chunk))
    if total and _size(partial) < total:
        raise requests.ConnectionError(f"it ended after {_size(partial)} of {total} bytes")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _with_retries(
    attempt: Callable[[], T], url: str, root: Path, progress: Callable[[], int] = lambda: 0
) -> T:
    """Call ``attempt`` until it succeeds. The count of tries starts again if ``progress`` rises."""
    waits_s, furthest = iter(_WAITS_S), progress()
    while True:
        try:
            return attempt()
        except requests.RequestException as error:
            if progress() > furthest:
                waits_s, furthest = iter(_WAITS_S), progress()
            if not _may_pass(error) or (wait_s := next(waits_s, None)) is None:
                raise _FetchFailed(url, error, root) from error
            if (asked_s := _retry_after_s(error.response)) > _MAX_RETRY_AFTER_S:
                reason = f"the host asks for a pause of {asked_s / 60:.0f} minutes"
                raise _FetchFailed(url, reason, root) from error
            log.warning("%s: %s. Trying again in %.0f s.", url, error, max(wait_s, asked_s))
            sleep(max(wait_s, asked_s))


def _may_pass(error: requests.RequestException) -> bool:
    """Whether another try may succeed, as it won't for a bad address or certificate."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code in _PASSING_STATUSES
    return not isinstance(error, ValueError) and "CERTIFICATE_VERIFY_FAILED" not in str(error)


def _retry_after_s(response: requests.Response | None) -> float:
    if response is not None and (text := response.headers.get("Retry-After")):
        with suppress(InvalidHeader):
            return Retry().parse_retry_after(text)
    return 0
