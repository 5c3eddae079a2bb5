"""CSV text, with the separators, byte-order marks, titles and blank rows that spreadsheets add."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, product
from typing import Any

import numpy as np

from jaxeeg.data.io.text import decode
from jaxeeg.errors import InputError

SEPARATORS = ",;\t|"
_MAX_TITLE_LINES = 40
_ROWS_FOR_MARK = 1000
MAYBE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_TIME = re.compile(r"(?:(\d{1,4}):(?=[0-5]?\d:))?(\d{1,4}):([0-5]?\d)(?:[.,](\d+))?")


class Table:
    """A table whose header is the first line that names all ``required`` columns, in any case.

    Args:
        source: Names the table in messages.
        advice: Says what the table should be, in messages about its form.
        rank: In place of that rule, the header is the first line whose cells this ranks highest.

    Attributes:
        first_lines: The lines among which the header was sought.
        n_above: The number of lines above the first row.
    """

    def __init__(
        self,
        source: str,
        raw: bytes,
        required: Sequence[str],
        advice: str,
        rank: Callable[[list[str]], Any] | None = None,
    ) -> None:
        self.source = source
        # The DOS end-of-file byte would be a row.
        self._text = io.StringIO(decode(source, raw, advice).rstrip("\x1a"), newline="")
        self.first_lines = list(islice(self._text, _MAX_TITLE_LINES))
        lines = enumerate(self.first_lines, 1)
        heads = [(n, s, split(line, s)) for (n, line), s in product(lines, SEPARATORS)]
        heads = [head for head in heads if any(head[2])] or [(0, ",", [])]
        wanted = {name.lower() for name in required}
        rank = rank or (lambda names: len(wanted & {name.lower() for name in names}))
        self.set_header(*max(heads, key=lambda head: (rank(head[2]), -head[0], len(head[2]))))
        if missing := [name for name in required if name.lower() not in self.header]:
            raise InputError(
                f"{source} lacks the column {missing[0]!r}: its header has "
                f"{str(self.names)[:300]}. {advice}"
            )
        self.check_unique(required)

    def set_header(self, n_above: int, separator: str, names: Sequence[str]) -> None:
        """Let the rows start below the first ``n_above`` lines, and have these columns."""
        self.n_above, self.separator, self.names = n_above, separator, list(names)
        self.header = [name.lower() for name in names]
        self._mark = "," if separator == ";" else "."

    def check_unique(self, names: Sequence[str]) -> None:
        if doubled := [name for name in names if self.header.count(name.lower()) > 1]:
            raise InputError(f"{self.source} has the column {doubled[0]!r} twice. Remove one.")

    def column(self, name: str) -> int:
        return self.header.index(name.lower())

    def drop_cut_row(self) -> bool:
        """Drop a last row that a stopped recorder left unfinished, and say if there was one."""
        *above, last = self._text.getvalue().rsplit("\n", 2)
        n_cells = last.count(self.separator)
        is_cut = len(above) == 2 and bool(last.strip()) and "\r" not in last
        if is_cut := is_cut and n_cells < min(above[1].count(self.separator), len(self.names) - 1):
            self._text.truncate(self._text.seek(0, io.SEEK_END) - len(last))
        return is_cut

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with its line's number, counted from 1."""
        self._text.seek(0)
        separator, n_columns = self.separator, len(self.header)
        lines = islice(self._text, self.n_above, None)
        rows = csv.reader(
            lines, delimiter=separator, skipinitialspace=separator != "\t", strict=True
        )
        try:
            for cells in rows:
                line = self.n_above + rows.line_num
                if "".join(cells[n_columns:]).strip():
                    raise InputError(
                        f"{self.source}, line {line}, has {len(cells)} cells for {n_columns} "
                        f"columns. Put quotes around any text that holds a {separator!r}."
                    )
                if any(map(str.strip, cells)):
                    yield line, cells + [""] * (n_columns - len(cells))
        except csv.Error as error:
            where = f"{self.source}, line {self.n_above + rows.line_num},"
            raise InputError(f"{where} is not CSV: {error}. Check its quotes.") from error

    def find_decimal_mark(self, columns: Sequence[int], strict: bool = False) -> None:
        """Set the decimal mark that `number` uses to the one in these columns.

        A mark that might group thousands is refused if some numbers lack it, or if ``strict``.
        """
        cells = [
            (line, cell)
            for line, row in islice(self.rows(), _ROWS_FOR_MARK)
            for cell in (row[column].strip() for column in columns)
            if is_number(cell)
        ]
        marked = {m: hits for m in ".," if (hits := [pair for pair in cells if m in pair[1]])}
        if len(marked) == 2:
            (a, point), (b, comma) = marked["."][0], marked[","][0]
            raise InputError(
                f"{self.source} has {point!r} in line {a} and {comma!r} in line {b}, so one of "
                "them may group thousands. Use one decimal mark, and no grouping."
            )
        for mark, hits in marked.items():
            is_doubtful = mark != self._mark and (strict or len(hits) < len(cells))
            if is_doubtful and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in hits):
                raise InputError(
                    f"{self.source}, line {hits[0][0]}, has {hits[0][1]!r}, whose {mark!r} may be "
                    "a decimal mark or may group thousands. Save the table with no grouping, and "
                    f"with {self._mark!r} as the decimal mark."
                )
            self._mark = mark

    def number(self, text: str) -> float:
        """The number in a cell, or NaN if it holds none."""
        if self._mark == ",":
            text = text.replace(".", " . ").replace(",", ".")
        try:
            return float(text.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return math.nan

    def numbers(
        self, columns: Sequence[int], rows: Iterable[tuple[int, list[str]]] | None = None
    ) -> np.ndarray:
        """The values of ``columns``, shape (columns, rows). Every cell must be a finite number.

        ``rows`` are some of what `rows` gives, and by default all.
        """
        self.find_decimal_mark(columns)

        def values(line: int, cells: list[str]) -> list[float]:
            row = [self.number(cells[column]) for column in columns]
            if not all(map(math.isfinite, row)):
                column = columns[list(map(math.isfinite, row)).index(False)]
                raise InputError(
                    f"{self.source}, line {line}, has {cells[column][:40]!r} as its "
                    f"{self.names[column]}, where a number belongs. Repair the file, or leave it "
                    "out."
                )
            return row

        flat = chain.from_iterable(values(*row) for row in rows or self.rows())
        table = np.fromiter(flat, float).reshape(-1, len(columns))
        if not len(table):
            raise InputError(f"{self.source} has no rows below its header. Copy it again.")
        return table.T


def is_number(text: str) -> bool:
    """Whether ``text`` is a number, with either a point or a comma as its decimal mark."""
    return bool(
        re.fullmatch(r"\s*[-+\N{MINUS SIGN}]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*", text)
    )


def seconds_in(text: str) -> float:
    """The seconds in ``h:mm:ss`` or ``m:ss.f``; NaN for other text. ``1:30`` could be either."""
    match = _TIME.fullmatch(text)
    if not match or not (match[1] or match[4]):
        return math.nan
    fraction = float("0." + (match[4] or "0"))
    return 3600 * int(match[1] or 0) + 60 * int(match[2]) + int(match[3]) + fraction


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, without the spaces around them."""
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]
