"""Where a manifest's stimuli were: in space, and relative to the attended side."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxeeg.data.io.csv_table import is_number
from jaxeeg.data.manifest.rows import Row
from jaxeeg.errors import InputError

_WORDS = {"left": -1, "centre": 0, "center": 0, "right": 1}


class Locations(NamedTuple):
    """The stimulus locations in a manifest.

    ``conditions`` names those in space and ``relative_classes`` those relative to attention; either
    may be empty. ``of_row`` has each row's index into each.
    """

    conditions: tuple[str, ...]
    relative_classes: tuple[str, ...]
    of_row: dict[Row, dict[str, int]]


def locations_of(path: Path, rows: Sequence[Row]) -> Locations:
    """The locations of the rows' stimuli, ordered from left to right.

    With no ``relative`` column and the labels left and right, the relative location is the number
    of steps from the attended end, as in Liu et al.
    """
    places = [_place(path, row, rows[0]) for row in rows if row.location != ""]
    ordered = sorted(set(places))
    steps = [ordered.index(place) for place in places]
    relatives = [row.relative for row in rows if row.relative]
    if not relatives and len(ordered) > 1 and {r.label.lower() for r in rows} == {"left", "right"}:
        relatives = [
            str(n if row.label.lower() == "left" else len(ordered) - 1 - n)
            for row, n in zip(rows, steps, strict=True)
        ]
    classes = sorted(set(relatives), key=lambda name: (len(name) * name.isdigit(), name))
    if len(classes) == 1:
        raise InputError(f"Every relative location in {path} is {classes[0]!r}. Give at least two.")

    of_row: dict[Row, dict[str, int]] = {row: {} for row in rows}
    for name, values in (("condition", steps), ("relative", list(map(classes.index, relatives)))):
        for row, value in zip(rows, values, strict=False):
            of_row[row][name] = value
    return Locations(tuple(f"{place:g}" for place in ordered), tuple(classes), of_row)


def place_name(location: float | str | None) -> str:
    """A location as `Locations.conditions` spells it: ``left`` gives ``-1``."""
    text = str(location).strip().lower()
    number = float(text.replace(",", ".")) if is_number(text) else _WORDS.get(text)
    return text if number is None else f"{number:g}"


def _place(path: Path, row: Row, first: Row) -> float:
    place = _WORDS.get(row.location) if isinstance(row.location, str) else row.location
    if place is None or type(row.location) is not type(first.location):
        raise InputError(
            f"{path}, line {row.line}, has {row.location!r} as its location. Give every row a "
            "number that grows to the right, such as degrees, or else left, centre or right."
        )
    return place
