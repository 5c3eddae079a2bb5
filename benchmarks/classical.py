"""Classical sweeps over held-out subjects against pyRiemann. Run nothing else meanwhile.

Both get the same prepared, simulated windows and the same folds, and are timed from start to exit.
Flags that are not listed here go on to `experiments.kul_densenet`, such as --window 2.
"""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal

import joblib
import numpy as np
import tyro

from benchmarks.folds import save_folds, time_sweep
from benchmarks.tables import collect, compare, show
from benchmarks.timing import seconds_of
from jaxeeg.errors import InputError

_USUAL = "--split subject --simulation.subjects 12 --simulation.seconds 30 --no-report"
_QUICK = "--simulation.seconds 6"


@dataclass(frozen=True)
class Settings:
    model: tuple[Literal["riemann", "csp"], ...] = ("riemann", "csp")
    """The models to sweep, one at a time."""
    n_jobs: tuple[int, ...] = (1, joblib.cpu_count())
    """The values that cross_val_score tries."""
    against: Path | None = None
    """Another checkout of jaxeeg to time too, such as an earlier release."""
    runs: int = 3
    """How often to time each. The figure is the median."""
    json: Path | None = None
    """Where to write the figures."""
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: one run on little data, so mostly starting."""


def main(settings: Settings, passed_on: Sequence[str]) -> None:
    common = [*_USUAL.split(), *_QUICK.split() * settings.quick, *passed_on]
    checkouts = [None, settings.against] if settings.against else [None]
    contenders = [*checkouts, *dict.fromkeys(settings.n_jobs)]
    cases = product(settings.model, range(1 if settings.quick else settings.runs), contenders)

    def measure(case: tuple[str, int, Path | int | None]) -> dict[str, Any]:
        model, _, contender = case
        flags = [*common, "--model", model]
        if isinstance(contender, int):
            seconds = seconds_of("benchmarks.pyriemann_sweep", model, saved, contender, scores)
            figures = {"seconds": seconds, "accuracy": round(np.load(scores).mean(), 4)}
            return {"work": model, "contender": f"pyRiemann, n_jobs={contender}", **figures}
        if contender is None:
            sizes = save_folds(flags, saved)
            return {"work": model, "contender": "jaxeeg", **sizes, **time_sweep(flags)}
        # A dry run prepares the data, which the other contenders are spared too.
        seconds_of("experiments.kul_densenet", *flags, "--dry-run", cwd=contender)
        return {"work": model, "contender": contender.name, **time_sweep(flags, contender)}

    with tempfile.TemporaryDirectory() as folder:
        saved, scores = Path(folder, "case.npz"), Path(folder, "scores.npy")
        rows = collect(list(cases), measure, settings.json)
    show("Classical sweeps on simulated data", compare(rows))


if __name__ == "__main__":
    try:
        main(*tyro.cli(Settings, description=__doc__, return_unknown_args=True))
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
