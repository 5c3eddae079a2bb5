"""Folds an hour against workers, devices, folds per device and subjects. Run nothing else.

Each row is one whole sweep of `experiments.kul_densenet`, on simulated data, in its own process.
Flags that are not listed here go on to it, such as --epochs 10 --simulation.seconds 60.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import tyro

from benchmarks.tables import collect, show
from benchmarks.timing import peak_mb

_FLAGS = (
    "--model {model} --split trial --simulation.subjects {subjects} --jobs {jobs} "
    "--devices {devices} --folds-per-device {folds_per_device}"
)


@dataclass(frozen=True)
class Settings:
    model: tuple[str, ...] = ("cnn_baseline",)
    """The models to sweep, one at a time."""
    jobs: tuple[int, ...] = (1,)
    """Numbers of CPU workers to try. More than one go only with one device."""
    devices: tuple[int, ...] = (1, 2)
    """Device counts to try."""
    folds_per_device: tuple[int, ...] = (1, 2, 4)
    """Folds per device to try."""
    subjects: tuple[int, ...] = (2,)
    """Numbers of simulated subjects to try. Each has four folds."""
    json: Path | None = None
    """Where to write the figures."""
    quick: tyro.conf.FlagCreatePairsOff[bool] = False
    """Take under ten minutes: only the first two rows, with one subject and two epochs."""


def measure(flags: Sequence[str]) -> dict[str, Any]:
    """One sweep's figures. Rates and shares leave out preparation and compilation."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "experiments.kul_densenet", *flags, "--out", out]
        command.append("--no-report")
        # A dry run fills the cache, so that simulating counts towards neither time nor memory.
        for extra in (["--dry-run"], []):
            child = subprocess.Popen([*command, *extra], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            if child.returncode:
                sys.exit(f"Error: the sweep with {' '.join(flags)} failed.")
        timings = json.loads(Path(out, "run.json").read_text())["processes"][0]["timings_s"]
        n_folds = len(list(Path(out, "folds").glob("*.json")))
    compile_s = timings.get("compile", 0)
    sweep_s = timings["sweep"] - compile_s
    return {
        "folds": n_folds,
        "folds_per_hour": round(3600 * n_folds / sweep_s, 1),
        "sweep_s": round(sweep_s, 1),
        "compile_s": round(compile_s, 1),
        "share_in_steps": round(timings.get("steps", 0) / sweep_s, 3),
        "peak_mb": round(peak_mb(usage)),
    }


def main(settings: Settings, passed_on: Sequence[str]) -> None:
    names = "model", "subjects", "jobs", "devices", "folds_per_device"
    if settings.quick:
        settings, passed_on = replace(settings, subjects=(1,)), ["--epochs", "2", *passed_on]
    grid = product(*(getattr(settings, name) for name in names))
    cases = [dict(zip(names, values, strict=True)) for values in grid]
    cases = [case for case in cases if 1 in (case["jobs"], case["devices"])]

    def row(case: dict[str, Any]) -> dict[str, Any]:
        return {**case, **measure([*_FLAGS.format(**case).split(), *passed_on])}

    rows = collect(cases[:2] if settings.quick else cases, row, settings.json)
    show("Sweeps on simulated data", rows)


if __name__ == "__main__":
    main(*tyro.cli(Settings, description=__doc__, return_unknown_args=True))
