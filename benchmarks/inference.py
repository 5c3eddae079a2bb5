"""Prediction in jaxeeg against PyTorch: in bulk, and of one window. Run nothing else meanwhile."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import tyro

from benchmarks.contest import Settings, contest, ratios, rows_of
from benchmarks.tables import show, with_range
from benchmarks.workloads import TRANSFORM
from jaxeeg.errors import InputError


def measure(settings: Settings, model: str) -> dict[str, Any]:
    bulk = contest(model, settings, "predict")
    single = contest(model, replace(settings, batch_size=1, runs=1), "predict")[0]
    row = {"batch_size": bulk[0][settings.ops[0]].facts["batch_size"]}
    row["ratios"] = ratios(bulk, settings.ops[0])
    for name, key in {"jaxeeg": settings.ops[0], **{peer: peer for peer in row["ratios"]}}.items():
        milliseconds = 1000 * np.concatenate(single[key].turns)
        row[name] = {
            "windows_per_s": round(np.median([run[key].rate for run in bulk]), 1),
            "median_ms": round(np.median(milliseconds), 2),
            "p99_ms": round(np.percentile(milliseconds, 99), 2),
            "single_windows": len(milliseconds),
            "device": bulk[0][key].facts["device"],
        }
    return row


def main(settings: Settings) -> None:
    if whole := [model for model in settings.model if model.startswith(TRANSFORM)]:
        raise InputError(
            f"--model {whole[0]} takes whole segments, so it has no one window to time."
        )
    rows = rows_of(settings, measure)
    show(
        f"Prediction in bulk and of single windows, in {settings.precision}",
        [
            {"model": r["model"], "": name, **r[name], "jaxeeg over it": with_range(over)}
            for r in rows
            for name, over in {"jaxeeg": [1], **r["ratios"]}.items()
        ],
    )


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, default=Settings(("densenet3d",), seconds=3), description=__doc__))
    except (InputError, ChildProcessError) as error:
        sys.exit(f"Error: {error}")
