"""What a new user waits for: help, and the README's first run. Run nothing else meanwhile.

Each command is timed from start to exit, with empty caches. Its data is simulated.
"""

import sys
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal

import tyro

from benchmarks.folds import time_sweep
from benchmarks.tables import collect, compare, show
from benchmarks.timing import seconds_of


@dataclass(frozen=True)
class Settings:
    command: tuple[Literal["help", "first_run"], ...] = ("help", "first_run")
    """jaxeeg evaluate --help, and python -m experiments.kul_densenet."""
    against: Path | None = None
    """Another checkout of jaxeeg to time too, such as an earlier release."""
    runs: int = 3
    """How often to time each. The figure is the median."""
    json: Path | None = None
    """Where to write the figures."""
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: one run of each."""


def measure(case: tuple[str, int, Path | None]) -> dict[str, Any]:
    command, _, checkout = case
    row = {"work": command, "contender": checkout.name if checkout else "jaxeeg"}
    if command == "help":
        return {**row, "seconds": seconds_of("jaxeeg", "evaluate", "--help", cwd=checkout)}
    with tempfile.TemporaryDirectory() as cache:
        return {**row, **time_sweep([], checkout, JAXEEG_CACHE=cache)}


def main(settings: Settings) -> None:
    checkouts = [None, settings.against] if settings.against else [None]
    cases = product(settings.command, range(1 if settings.quick else settings.runs), checkouts)
    show("Whole commands, on simulated data", compare(collect(list(cases), measure, settings.json)))


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, description=__doc__))
    except OSError as error:
        sys.exit(f"Error: {error}")
