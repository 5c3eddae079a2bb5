"""Text files, plain or gzipped, in the encodings that spreadsheets save."""

import codecs
import gzip
import logging
import re
import zlib
from pathlib import Path

from jaxeeg.errors import InputError, damaged_file, wrong_file

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
_ANOTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2-\xdf][\x80-\xbf]")
"""Western text has no such run, no byte that Windows-1252 lacks, and no stray UTF-8."""


def decode(source: str, raw: bytes, advice: str) -> str:
    """Decode text as UTF-8, UTF-16, or with a warning Windows-1252.

    Other code pages can't be told apart.
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > 0.4 * len(raw[:200]):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or 0 in raw[:1000] or _ANOTHER_SCRIPT.search(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source} is not UTF-8 text (see line {line}), and its encoding can't be told. "
                f"{advice} Save it as CSV in UTF-8."
            ) from error
    words = dict.fromkeys(word.decode("cp1252") for word in _WORD.findall(raw[:100_000]))
    log.warning(
        "%s is not UTF-8, so it is read as Windows-1252: %s. If that looks wrong, save it as CSV "
        "in UTF-8.",
        source,
        ", ".join(map(repr, list(words)[:3])),
    )
    return raw.decode("cp1252")


def printable(text: str) -> str:
    """``text`` with its control characters spelled out, so that no terminal obeys them."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_GZIP = b"\x1f\x8b"


def sniff_text(path: Path) -> None:
    """Refuse an empty file, a web page, a Git LFS pointer, or a ``.gz`` that is not gzip."""
    with path.open("rb") as file:
        head = file.read(512).lstrip()
    if path.suffix == ".gz" and not head.startswith(_GZIP):
        raise wrong_file(path, "a gzip file")
    if not head or head.startswith((b"<", b"version https://git-lfs")):
        raise wrong_file(path, "a CSV file")


def read_unzipped(path: Path) -> bytes:
    """A text file's bytes, decompressed and checked by their CRC-32 if it is gzipped."""
    sniff_text(path)
    raw = path.read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(_GZIP) else raw
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise damaged_file(path, f"is truncated or damaged ({error})") from error
