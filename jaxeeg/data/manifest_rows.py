"""A manifest's text: a CSV table with one row per labelled stretch of a recording."""

import codecs
import csv
import io
import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxeeg.errors import InputError

_REQUIRED = ("file", "subject", "label")
_KNOWN = (*_REQUIRED, "trial", "start", "stop", "simulated")
_SEPARATORS = ",;\t"


class Row(NamedTuple):
    """``line`` counts from 1. ``stop_s`` is None for the end of the file."""

    line: int
    file: str
    subject: str
    label: str
    trial: str
    start_s: float
    stop_s: float | None
    simulated: bool


def read_rows(path: Path) -> list[Row]:
    """Takes the separators, byte-order marks and blank rows that spreadsheets write."""
    whole = _text(path)
    text = whole.lstrip("\r\n")
    n_skipped = len(whole.removesuffix(text).splitlines())
    first_line = text.splitlines()[0] if text else ""
    separator = max(_SEPARATORS, key=first_line.count)
    lines = io.StringIO(text, newline="")
    table = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t", strict=True)
    rows = []
    try:
        header = _header(path, next(table, []))
        for cells in table:
            line = n_skipped + table.line_num
            if any(cell.strip() for cell in cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}, has {len(cells)} cells for {len(header)} columns. Put "
                    f"quotes around any text that holds a {separator!r}."
                )
            if any(cell.strip() for cell in cells):
                named = dict(zip(header, map(str.strip, cells), strict=False))
                rows.append(_row(f"{path}, line {line},", line, named, separator))
    except csv.Error as error:
        line = n_skipped + table.line_num
        raise InputError(f"{path}, line {line}, is not CSV: {error}. Check its quotes.") from error
    if not rows:
        raise InputError(f"{path} has no rows below its header. Add one for each trial.")
    return rows


def _text(path: Path) -> str:
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not UTF-8 text (see byte {error.start}). --data takes a manifest: a table "
            f"with the columns {', '.join(_REQUIRED)}, saved as CSV in UTF-8."
        ) from error


def _header(path: Path, cells: list[str]) -> list[str]:
    header = [cell.strip().lower() for cell in cells]
    if missing := [name for name in _REQUIRED if name not in header]:
        raise InputError(
            f"{path} lacks the column {missing[0]!r}: its first line has {str(header)[:200]}. A "
            f"manifest needs {', '.join(_REQUIRED)}, and may have trial, start and stop."
        )
    if doubled := [name for name in _KNOWN if header.count(name) > 1]:
        raise InputError(f"{path} has the column {doubled[0]!r} twice. Remove one.")
    return header


def _row(where: str, line: int, cells: dict[str, str], separator: str) -> Row:
    if empty := [name for name in _REQUIRED if not cells.get(name)]:
        raise InputError(f"{where} has no {empty[0]}. Fill it in, or remove the row.")

    def seconds(name: str) -> float | None:
        if not (text := cells.get(name)):
            return None
        try:  # Where semicolons part the columns, a comma is the decimal mark.
            value = float(text.replace(",", ".") if separator == ";" else text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise InputError(f"{where} has {text!r} as its {name}. Give seconds, from 0 up.")
        return value

    start_s, stop_s = seconds("start") or 0.0, seconds("stop")
    if stop_s is not None and stop_s <= start_s:
        raise InputError(
            f"{where} stops at {stop_s:g} s and starts at {start_s:g} s. Give both in seconds from "
            "the start of the file."
        )
    # A no-break space or a stray control character must not make a second class or subject.
    subject, label, trial = (
        re.sub(r"[\s\x00-\x1f]+", " ", cells.get(name, "")).strip()
        for name in ("subject", "label", "trial")
    )
    simulated = cells.get("simulated", "").lower() in ("1", "true", "yes")
    return Row(line, cells["file"], subject, label, trial, start_s, stop_s, simulated)
