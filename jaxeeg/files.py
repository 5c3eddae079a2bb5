"""Files and folders that appear whole or not at all, and the digests that key them."""

import csv
import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock

from jaxeeg.paths import check_flock

_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?$)[=+@\t\r-]")
_MAX_NAME_BYTES = 240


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
    check_flock(path.parent)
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
