"""A benchmark's progress and figures, on the screen and in a file."""

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

from rich.console import Console
from rich.table import Table
from tqdm import tqdm

from jaxeeg.files import write_json

T = TypeVar("T")
Row = dict[str, Any]

_REFRESH_S = 30


def collect(
    cases: Sequence[T],
    measure: Callable[[T], Row],
    path: Path | None,
    saved_as: Callable[[list[Row]], list[Row]] = list,
) -> list[Row]:
    """Measure each case, show the time that is left, and keep the rows so far in a JSON file."""
    rows: list[Row] = []
    done = threading.Event()

    def save() -> None:
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_json(path, saved_as(rows), indent=2)

    def keep_the_clock_running() -> None:
        while not done.wait(_REFRESH_S):
            bar.refresh()

    save()  # A path that can't be written is found before any long work.
    text = "{n} of {total} measured in {elapsed}; time left: {remaining}"
    with tqdm(total=len(cases), bar_format=text, smoothing=0, mininterval=0) as bar:
        threading.Thread(target=keep_the_clock_running, daemon=True).start()
        try:
            for case in cases:
                rows.append(measure(case))
                save()
                bar.update()
        finally:
            done.set()
    return rows


def say(text: str) -> None:
    """Print a line above the progress."""
    tqdm.write(text, sys.stderr)


def compare(rows: Sequence[Row]) -> list[Row]:
    """Each contender's median seconds at each work, with their range and as a multiple of ours."""
    runs: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        runs.setdefault((row["work"], row["contender"]), []).append(row)
    seconds = {key: sorted(row["seconds"] for row in some) for key, some in runs.items()}
    return [
        {
            "work": work,
            "contender": contender,
            "runs": len(times),
            "seconds": f"{median(times):.4g}",
            "range": f"{times[0]:.4g} to {times[-1]:.4g}",
            "over jaxeeg's": f"{median(times) / median(seconds[work, 'jaxeeg']):.2f}",
            "accuracy": runs[work, contender][0].get("accuracy", ""),
        }
        for (work, contender), times in seconds.items()
    ]


def with_range(values: Sequence[float]) -> str:
    """The median of some runs' figures, and their range if there are several."""
    spread = f" ({min(values):.2f} to {max(values):.2f})" if len(values) > 1 else ""
    return f"{median(values):.2f}{spread}"


def show(title: str, rows: Sequence[Mapping[str, Any]], caption: str | None = None) -> None:
    """Print a table whose columns are headed by the rows' keys."""
    table = Table(*(name.replace("_", " ") for name in rows[0]), title=title, caption=caption)
    for row in rows:
        table.add_row(*map(str, row.values()))
    Console(width=130).print(table)
