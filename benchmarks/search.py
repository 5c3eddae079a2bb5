"""A search of learning rates against a separate run for each. Run nothing else meanwhile.

Both get the same simulated data, prepared beforehand, and are timed from start to exit. The
separate runs follow one another and share a compilation cache, which is empty at the start, as is
the search's. Flags that are not listed here go on to `experiments.kul_densenet`.
"""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tyro

from benchmarks.folds import time_sweep
from benchmarks.tables import collect, compare, show
from benchmarks.timing import seconds_of

_USUAL = (
    "--model cnn_baseline --split trial --simulation.subjects 1 --simulation.seconds 60 "
    "--epochs 30 --batch-size 128 --no-report"
)
_QUICK = "--simulation.seconds 6 --epochs 3"


@dataclass(frozen=True)
class Settings:
    n_rates: int = 8
    """The learning rates, which are spread from 0.0001 to 0.03."""
    runs: int = 3
    """How often to time each. The figure is the median."""
    json: Path | None = None
    """Where to write the figures."""
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: one run on little data, so mostly starting."""


def main(settings: Settings, passed_on: Sequence[str]) -> None:
    common = [*_USUAL.split(), *_QUICK.split() * settings.quick, *passed_on]
    rates = [f"{rate:.2g}" for rate in np.geomspace(1e-4, 0.03, settings.n_rates)]
    commands = {
        "jaxeeg": [["--search", f"learning_rate={','.join(rates)}"]],
        "separate runs": [["--learning-rate", rate] for rate in rates],
    }

    def measure(case: tuple[int, str]) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as compiled:
            env = {"JAX_COMPILATION_CACHE_DIR": compiled}
            each = [time_sweep([*common, *flags], None, **env) for flags in commands[case[1]]]
        seconds = sum(figures["seconds"] for figures in each)
        return {"work": f"{len(rates)} learning rates", "contender": case[1], "seconds": seconds}

    seconds_of("experiments.kul_densenet", *common, "--dry-run")
    cases = product(range(1 if settings.quick else settings.runs), commands)
    show("A search, on simulated data", compare(collect(list(cases), measure, settings.json)))


if __name__ == "__main__":
    try:
        main(*tyro.cli(Settings, description=__doc__, return_unknown_args=True))
    except OSError as error:
        sys.exit(f"Error: {error}")
