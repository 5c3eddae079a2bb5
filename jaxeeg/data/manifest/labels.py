"""Whether a manifest's labels are classes or scores."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.data.dataset import Task
from jaxeeg.data.io.csv_table import is_number
from jaxeeg.data.manifest.rows import Row
from jaxeeg.errors import InputError

log = logging.getLogger(__name__)

_MAX_NUMBERED_CLASSES = 10


class Labels(NamedTuple):
    """A manifest's classes.

    For scores there is one class, and ``scores`` has each label's value.
    """

    classes: tuple[str, ...]
    scores: dict[str, float]


def labels_of(path: Path, rows: Sequence[Row], task: Task | None) -> Labels:
    """Read the rows' labels as classes or as scores.

    With no ``task``, numbers are scores if there are many, or if some are not whole.
    """
    names = sorted({row.label for row in rows})
    values = {n: float(_plain(n)) for n in names if is_number(n)}
    if len(names) < 2:
        what = "different scores" if task == "scores" else "classes"
        raise InputError(f"Every label in {path} is {names[0]!r}. Give at least two {what}.")
    looks_scored = len(values) > _MAX_NUMBERED_CLASSES or any(v % 1 for v in values.values())
    if task == "classes" or (task is None and not looks_scored):
        if task is None and len(values) == len(names):
            log.info(
                "The labels are read as %d classes. For scores, give --task scores.", len(names)
            )
        return Labels(tuple(names), {})

    if row := next((row for row in rows if row.label not in values), None):
        raise InputError(
            f"{path}, line {row.line}, has the label {row.label!r}, where a score belongs. Give a "
            "number or remove the row; or, if the labels are classes, give --task classes."
        )
    if len(set(values.values())) < 2:
        raise InputError(f"Every score in {path} is {names[0]}. Give at least two different ones.")
    if task is None:
        log.info("The labels are read as scores. For classes, give --task classes.")
    return Labels(("scored",), values)


def _plain(number: str) -> str:
    return number.replace(",", ".").replace("\N{MINUS SIGN}", "-")
