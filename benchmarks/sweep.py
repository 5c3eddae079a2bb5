"""One subject's whole sweep against a plain PyTorch loop. Run nothing else meanwhile.

Both get the same prepared, simulated windows and the same folds, and are timed from start to exit:
imports, compilation from an empty cache, both stages, validation, checkpoints and the test.
Flags that are not listed here go on to `experiments.kul_densenet`, such as --epochs 3 --devices 2.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import tyro

from benchmarks.contest import need
from benchmarks.tables import show
from benchmarks.timing import failure
from experiments.kul_densenet import EXPERIMENT
from jaxeeg.data.corpus import open_corpus
from jaxeeg.data.locate import locate
from jaxeeg.errors import InputError
from jaxeeg.evaluation.plan import plan
from jaxeeg.files import write_json
from jaxeeg.launcher.config import resolve, simulate
from jaxeeg.launcher.options import Options
from jaxeeg.signal.grid import to_grid
from jaxeeg.signal.windows import join, n_samples

_USUAL = "--subjects 1 --split trial --batch-size 128 --batch-norm freeze --learning-rate 1e-3"
"""The paper's recipe, but for its epochs."""


@dataclass(frozen=True)
class Settings:
    model: tuple[Literal["densenet3d", "cnn_baseline"], ...] = ("densenet3d", "cnn_baseline")
    """The models to sweep, one at a time."""
    json: Path | None = None
    """Where to write the figures."""


def _save_case(model: str, flags: Sequence[str], case: Path) -> dict[str, int]:
    """Prepare the subject into the cache, and save the peer's windows, folds and recipe."""
    config = resolve(EXPERIMENT, tyro.cli(Options, args=flags, default=EXPERIMENT.defaults()))
    sweep = config.sweep
    if (
        len(config.subjects) + len(sweep.splits) + len(sweep.windows_s) + len(sweep.seeds[model])
        > 4
    ):
        raise InputError("This benchmark takes one subject, split, window and seed.")
    files = locate(
        config.dataset, config.root or simulate(EXPERIMENT, config.options), config.subjects
    )
    corpus = open_corpus(config.dataset, files, config.preparation, config.cache)
    folds, n_times = plan(sweep, corpus), n_samples(sweep.windows_s[0], corpus.sfreq)
    signals = list(corpus.signals(range(len(corpus.trials))))

    recipe = config.recipe_for(model, sweep.windows_s[0])
    assert recipe is not None
    windows = join(*folds[0].partition)
    places = {place: i for i, place in enumerate(zip(windows.trial, windows.start, strict=True))}
    x = np.stack([signals[trial][:, start : start + n_times] for trial, start in places])
    rows = [
        [[places[p] for p in zip(part.trial, part.start, strict=True)] for part in fold.partition]
        for fold in folds
    ]
    np.savez(
        case,
        x=to_grid(jax.numpy.asarray(x), config.grids[model].cells) if config.grids else x,
        label=windows.target,
        folds=json.dumps(rows),
        recipe=json.dumps(asdict(recipe)),
    )
    return {"windows": len(x), "folds": len(folds), "epochs": recipe.epochs}


def _seconds(module: str, *args: Any, **env: str) -> float:
    start, command = time.perf_counter(), [sys.executable, "-m", module, *map(str, args)]
    done = subprocess.run(command, env={**os.environ, **env}, capture_output=True, text=True)
    if done.returncode:
        raise failure(module, done.returncode, done.stderr)
    return round(time.perf_counter() - start, 1)


def measure(model: str, passed_on: Sequence[str], folder: Path) -> dict[str, Any]:
    flags = [*_USUAL.split(), *passed_on, "--model", model]
    sizes, out = _save_case(model, flags, folder / "case.npz"), folder / "jaxeeg"
    empty = str(folder / "compiled")
    ours = _seconds(
        "experiments.kul_densenet",
        *flags,
        "--no-report",
        "--out",
        out,
        JAX_COMPILATION_CACHE_DIR=empty,
    )
    (process,) = json.loads((out / "run.json").read_text())["processes"]
    platform = "cpu" if process["devices"][0] == "cpu" else "gpu"
    theirs = _seconds("benchmarks.torch_sweep", model, folder, platform, GLIBC_TUNABLES="")
    records = [json.loads(path.read_text()) for path in (out / "folds").glob("*.json")]
    accuracies = [s["metrics"]["accuracy"] for r in records for s in r["subjects"].values()]
    return {
        "model": model,
        **sizes,
        "jaxeeg_s": ours,
        "of_which_compile_s": round(process["timings_s"]["compile"], 1),
        "torch_s": theirs,
        "ratio": round(theirs / ours, 2),
        "jaxeeg_accuracy": round(np.mean(accuracies), 3),
        "torch_accuracy": round(np.load(folder / "torch_accuracies.npy").mean(), 3),
    }


def main(settings: Settings, passed_on: Sequence[str]) -> None:
    jax.config.update("jax_platforms", "cpu")  # The accelerator is for the contenders.
    need(["torch"])
    rows = []
    for model in settings.model:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(model, passed_on, Path(folder)))
        if settings.json:
            settings.json.parent.mkdir(parents=True, exist_ok=True)
            write_json(settings.json, rows, indent=2)
    show("Sweeps on simulated data", rows)


if __name__ == "__main__":
    try:
        main(*tyro.cli(Settings, description=__doc__, return_unknown_args=True))
    except (InputError, ChildProcessError) as error:
        sys.exit(f"Error: {error}")
