"""Prediction in jaxeeg against PyTorch: in bulk, and of one window. Run nothing else meanwhile."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import tyro

from benchmarks.contest import PEERS, Settings, contest, rows_of
from benchmarks.tables import show
from benchmarks.workloads import TRANSFORM
from jaxeeg.errors import InputError


def measure(settings: Settings, model: str) -> dict[str, Any]:
    bulk = contest(model, settings, "predict")
    single = contest(model, replace(settings, batch_size=1), "predict")
    row = {"batch_size": bulk[settings.ops[0]].facts["batch_size"]}
    for name, key in {"jaxeeg": settings.ops[0], **{peer: peer for peer in PEERS}}.items():
        milliseconds = 1000 * np.concatenate(single[key].turns)
        row[name] = {
            "windows_per_s": round(bulk[key].rate, 1),
            "median_ms": round(np.median(milliseconds), 2),
            "p99_ms": round(np.percentile(milliseconds, 99), 2),
            "single_windows": len(milliseconds),
            "device": bulk[key].facts["device"],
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
        [{"model": r["model"], "": name, **r[name]} for r in rows for name in ("jaxeeg", *PEERS)],
    )


if __name__ == "__main__":
    try:
        main(tyro.cli(Settings, default=Settings(("densenet3d",), seconds=3), description=__doc__))
    except (InputError, ChildProcessError) as error:
        sys.exit(f"Error: {error}")
