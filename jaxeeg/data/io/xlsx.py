"""A sheet of an Excel workbook as CSV text, so that one set of rules reads both."""

import csv
import datetime
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxeeg.errors import InputError

_MAX_CELLS = 5_000_000


def sheet_as_csv(path: Path, required: Sequence[str]) -> bytes:
    """The sheet that has the ``required`` column names, or else the first, with a line per row."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            values, formulas = (openpyxl.load_workbook(path, data_only=b) for b in (True, False))
    except Exception as error:  # The parser raises many types on bad bytes.
        raise InputError(
            f"{path} is not an Excel workbook ({error}). Save it again, as .xlsx or as CSV."
        ) from error
    sheets = [sheet for sheet in values.worksheets if _has_columns(sheet, required)]
    if len(sheets) > 1:
        raise InputError(
            f"{path} has a manifest in each of the sheets {sheets[0].title!r} and "
            f"{sheets[1].title!r}. Keep one, or join them."
        )
    sheet = (sheets or values.worksheets)[0]
    if sheet.max_row * sheet.max_column > _MAX_CELLS:
        raise InputError(
            f"{path} reaches to {sheet.dimensions}. Delete its empty rows and columns."
        )
    for cell in (cell for row in formulas[sheet.title].iter_rows() for cell in row):
        result = sheet[cell.coordinate]
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            raise InputError(
                f"{path}, cell {cell.coordinate}, has a formula without its result. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
    rows = [list(map(_text, row)) for row in sheet.iter_rows(min_row=1, values_only=True)]
    for merged in sheet.merged_cells.ranges:  # A cell that spans rows holds for each of them.
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().encode()


def _has_columns(sheet: Any, required: Sequence[str]) -> bool:
    rows = sheet.iter_rows(max_row=min(sheet.max_row, 40), values_only=True)
    return any(set(required) <= {str(cell).strip().lower() for cell in row} for row in rows)


def _text(value: Any) -> str:
    """A cell's value as text, with a time as ``h:mm:ss``."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return f"{value:.15g}"
    return "" if value is None else " ".join(str(value).splitlines())
