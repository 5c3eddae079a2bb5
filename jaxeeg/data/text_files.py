"""Published text files, plain or gzipped."""

import gzip
import zlib
from pathlib import Path

from jaxeeg.data.dataset import damaged_file, wrong_file

_GZIP = b"\x1f\x8b"


def sniff_text(path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(512).lstrip()
    if path.suffix == ".gz" and not head.startswith(_GZIP):
        raise wrong_file(path, "a gzip file")
    if not head or head.startswith((b"<", b"version https://git-lfs")):
        raise wrong_file(path, "a CSV file")


def read_unzipped(path: Path) -> bytes:
    """A gzip file's CRC-32 is checked."""
    sniff_text(path)
    raw = path.read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(_GZIP) else raw
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise damaged_file(path, f"is truncated or damaged ({error})") from error
