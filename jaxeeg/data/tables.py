"""CSV text, with the separators, byte-order marks, titles and blank rows that spreadsheets add."""

import codecs
import csv
import io
import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from jaxeeg.errors import InputError

_SEPARATORS = ",;\t"
_MAX_TITLE_LINES = 10


class Table:
    """A table whose header is the first line that names all ``required`` columns, in any case.

    Args:
        source: Names the table in messages.
        advice: Says what the table should be, in those about its form.
    """

    def __init__(self, source: str, raw: bytes, required: Sequence[str], advice: str) -> None:
        self.source = source
        self._text = io.StringIO(_decode(source, raw, advice), newline="")
        heads = [
            (number, *_split(line))
            for number, line in enumerate(islice(self._text, _MAX_TITLE_LINES), 1)
        ]
        heads = [head for head in heads if any(head[2])] or [(0, ",", [])]
        wanted = {name.lower() for name in required}
        self._n_above, self._separator, self.names = max(
            heads, key=lambda head: len(wanted & {name.lower() for name in head[2]})
        )
        self.header = [name.lower() for name in self.names]
        if missing := [name for name in required if name.lower() not in self.header]:
            raise InputError(
                f"{source} lacks the column {missing[0]!r}: its header has "
                f"{str(self.names)[:300]}. {advice}"
            )
        self.check_unique(required)

    def check_unique(self, names: Sequence[str]) -> None:
        if doubled := [name for name in names if self.header.count(name.lower()) > 1]:
            raise InputError(f"{self.source} has the column {doubled[0]!r} twice. Remove one.")

    def column(self, name: str) -> int:
        return self.header.index(name.lower())

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with its line's number, counted from 1."""
        self._text.seek(0)
        separator, n_columns = self._separator, len(self.header)
        lines = islice(self._text, self._n_above, None)
        rows = csv.reader(
            lines, delimiter=separator, skipinitialspace=separator != "\t", strict=True
        )
        try:
            for cells in rows:
                line = self._n_above + rows.line_num
                if "".join(cells[n_columns:]).strip():
                    raise InputError(
                        f"{self.source}, line {line}, has {len(cells)} cells for {n_columns} "
                        f"columns. Put quotes around any text that holds a {separator!r}."
                    )
                if "".join(cells).strip():
                    yield line, cells + [""] * (n_columns - len(cells))
        except csv.Error as error:
            where = f"{self.source}, line {self._n_above + rows.line_num},"
            raise InputError(f"{where} is not CSV: {error}. Check its quotes.") from error

    def number(self, text: str) -> float:
        """NaN for what is not one. Where semicolons part the columns, a comma is a decimal mark."""
        try:
            return float(text.replace(",", ".") if self._separator == ";" else text)
        except ValueError:
            return math.nan

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(columns, rows). Every cell must hold a finite number."""

        def values() -> Iterator[float]:
            for line, cells in self.rows():
                for column in columns:
                    if not math.isfinite(value := self.number(cells[column])):
                        raise InputError(
                            f"{self.source}, line {line}, has {cells[column][:40]!r} as its "
                            f"{self.names[column]}, where a number belongs. Repair the file, or "
                            "leave the subject out with --subjects."
                        )
                    yield value

        table = np.fromiter(values(), float).reshape(-1, len(columns))
        if not len(table):
            raise InputError(f"{self.source} has no rows below its header. Copy it again.")
        return table.T


def _decode(source: str, raw: bytes, advice: str) -> str:
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{source} is not UTF-8 text (see byte {error.start}). {advice} Save it as CSV in "
            "UTF-8."
        ) from error


def _split(line: str) -> tuple[str, list[str]]:
    """A header's separator and names."""
    separator = max(_SEPARATORS, key=line.count)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))
    except csv.Error:
        cells = [line]
    return separator, [cell.strip() for cell in cells]
