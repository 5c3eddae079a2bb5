"""Figures on the screen."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table


def show(title: str, rows: Sequence[Mapping[str, Any]], caption: str | None = None) -> None:
    """The rows' keys head the columns."""
    table = Table(*(name.replace("_", " ") for name in rows[0]), title=title, caption=caption)
    for row in rows:
        table.add_row(*map(str, row.values()))
    Console(width=130).print(table)
