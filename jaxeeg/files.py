"""Files and folders that appear whole or not at all, and the digests that key them."""

import csv
import errno
import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import psutil
from filelock import FileLock

from jaxeeg.errors import InputError

_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?$)[=+@\t\r-]")
_PLAIN_PATH = re.compile(r"([A-Za-z]:)?[A-Za-z0-9_./-]+")
_URL_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:")
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_MAX_NAME_BYTES = 240


def real_path(path: Path) -> Path:
    """The absolute path that ``path`` leads to through any links. It need not exist."""
    return Path(os.path.realpath(path))


def check_local(flag: str, path: Path) -> None:
    """Refuse an address such as ``gs://bucket/x``, which would become a folder named ``gs:``."""
    if path.parts and _URL_SCHEME.fullmatch(path.parts[0]):
        raise InputError(
            f"{flag} {path.parts[0]}//{'/'.join(path.parts[1:])} is an address, and jaxeeg needs "
            "a path on a mounted file system. Several hosts, as in a TPU pod, need a shared one "
            "with flock locks, such as NFS (Filestore) or Lustre. A flat bucket under gcsfuse "
            "won't do, since it can't rename folders."
        )


def check_writable(
    flag: str, folder: Path, with_folders: bool = False, with_locks: bool = False
) -> None:
    """Refuse a folder that can't be made or filled, by a trial that leaves nothing behind.

    Args:
        with_folders: The folder must also allow `atomic_folder`.
        with_locks: The folder must also allow `lock_for`.
    """
    check_local(flag, folder)
    target = real_path(folder)
    nearest = next(path for path in (target, *target.parents) if os.path.lexists(path))
    step = "write in"
    try:
        with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=nearest) as name:
            (filled := Path(name, "new", target.relative_to(nearest))).mkdir(parents=True)
            (filled / "file").write_bytes(b"trial")
            if with_folders:
                step = "rename a folder in"
                Path(name, "new").rename(Path(name, "renamed"))
    except OSError as error:
        raise InputError(
            f"{flag} {folder} can't be used: jaxeeg can't {step} {nearest} ({error.strerror}). "
            "Give another place."
        ) from error
    if with_locks:
        _check_flock(nearest)


def _check_flock(folder: Path) -> None:
    """Refuse a file system on which `filelock` would use marker files, which outlive a process."""
    if sys.platform == "win32":
        return
    import fcntl

    with tempfile.TemporaryFile(prefix=".", dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            raise InputError(
                f"{folder} is on {_file_system_of(folder)}, which has no flock locks "
                f"({error.strerror}). jaxeeg needs them, so that a job that dies leaves no lock "
                "behind. Use a folder elsewhere, or have it mounted with locks (for Lustre, the "
                "option flock)."
            ) from error


def _file_system_of(folder: Path) -> str:
    path = real_path(folder)
    mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    return f"the {mount.fstype} file system at {mount.mountpoint}" if mount else "a file system"


@contextmanager
def plain_alias(folder: Path) -> Iterator[Path]:
    """Yield an absolute path to an existing folder, in which no character has a special meaning.

    Orbax and TFDS take a path for a pattern, so that they miss their files under ``Study [2024]``.
    Such a folder is reached through a temporary link.
    """
    folder = real_path(folder)
    if _PLAIN_PATH.fullmatch(folder.as_posix()):
        yield folder
        return
    is_usable = os.name != "posix" or _PLAIN_PATH.fullmatch(tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix="jaxeeg-", dir=None if is_usable else "/tmp") as name:
        link = Path(name, "link")
        with suppress(OSError):  # Windows lets few users make links.
            link.symlink_to(folder, target_is_directory=True)
        yield link if link.is_symlink() else folder


def partial_path(path: Path) -> Path:
    """The hidden name beside ``path`` under which it is written."""
    fits = len(os.fsencode(path.name)) <= _MAX_NAME_BYTES
    return path.with_name(f".{path.name if fits else digest(path.name)}.partial")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces ``path`` once it is on disk.

    There must be one writer at a time.
    """
    partial = partial_path(path)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    """Yield an open UTF-8 text file that replaces ``path`` once it is written."""
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield file


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder that replaces ``path`` once it is filled. One writer at a time."""
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        yield partial
        shutil.rmtree(path, ignore_errors=True)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def lock_for(path: Path) -> FileLock:
    """The lock that makes its holder the one writer of ``path``. It dies with its process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _check_flock(path.parent)
    return FileLock(path.with_name(f".{path.name}.lock"))


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    with atomic_text(path) as file:
        file.write(json.dumps(content, indent=indent, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_text(path) as file:
        write_rows(file, header, rows)


def write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV table to an open file.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    table = csv.writer(file, lineterminator="\n")
    table.writerow(header)
    table.writerows(map(as_text, row) for row in rows)


def safe_name(text: str) -> str:
    """A user's ``text`` as part of a file's name. Different texts give different names."""
    if re.fullmatch(r"[A-Za-z0-9_-]{1,40}", text):
        return text
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', text)[:30]}.{digest(text)[:8]}"


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*content: Any) -> str:
    """Sixteen hex digits that stand for JSON-like ``content``, the same in every process."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def seed_of(*identity: Any) -> int:
    """A 32-bit random seed that depends on ``identity`` alone."""
    return int(digest(*identity)[:8], 16)
