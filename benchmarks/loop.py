"""What a step costs the host: the training loop with a model that costs nothing.

The folds have the sizes of a KUL subject's, on random numbers. Run nothing else meanwhile.
"""

import math
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import tyro

from benchmarks.tables import show
from jaxeeg.errors import InputError
from jaxeeg.files import write_json
from jaxeeg.models.base import Network
from jaxeeg.models.layers import Mode
from jaxeeg.models.module import EEGModule
from jaxeeg.signal.windows import cut
from jaxeeg.training import allocator, runtime
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.job import Job
from jaxeeg.training.recipe import Recipe
from jaxeeg.training.source import InMemory
from jaxeeg.training.trainer import Hardware, NetworkTrainer

_N_TRIALS, _BATCH_SIZE = 8, 128
_STAGES = {"the twin's": (8 * 360 * 128, 10), "whole windows'": (8 * 360, 30)}
"""The examples in all, and the epochs, of each stage."""


class _Free(EEGModule):
    """Two weights on one number."""

    def forward(self, x: jax.Array, mode: Mode) -> jax.Array:
        return x[:, 0] * self.param("kernel", nn.initializers.ones, (2,))


def measure(hardware: Hardware, n_examples: int, epochs: int, rounds: int) -> dict[str, Any]:
    """Whole fits once all is compiled, divided by their training and evaluation steps."""
    rng = np.random.default_rng(0)
    trials = rng.standard_normal((_N_TRIALS, 1, n_examples // _N_TRIALS), np.float32)
    source = InMemory(trials, ("Cz",), {})
    windows, jobs = cut(source.lengths, np.arange(_N_TRIALS) % 2, 1), []
    for seed in range(len(hardware.devices)):
        parts = np.split(rng.permutation(n_examples), [n_examples * 16 // 25, n_examples * 4 // 5])
        train, validation, test = map(windows.take, parts)
        jobs.append(Job(seed, train, validation, test, None))
    n_train, n_validation, n_test = (math.ceil(len(part) / _BATCH_SIZE) for part in parts)
    n_steps = epochs * (n_train + n_validation) + n_test

    recipe = Recipe(epochs, _BATCH_SIZE, learning_rate=1e-3, weight_decay=0.01)
    trainer = NetworkTrainer(Network(_Free()), 1, recipe, jobs, source, hardware, LoopContext())
    each_us = []
    for _ in range(1 + rounds):  # The first compiles.
        start = time.perf_counter()
        trainer.fit(jobs)
        each_us.append(round(1e6 * (time.perf_counter() - start) / n_steps, 1))
    return {"steps_in_epoch": n_train, "us_a_step": median(each_us[1:]), "rounds": each_us[1:]}


def main(devices: int = 4, rounds: int = 3, json: Path | None = None) -> None:
    """Time the loop in both stages of a KUL fold.

    Args:
        devices: On a CPU, this makes that many virtual ones. Each has a fold.
        rounds: The fits that are timed. The figure is their median.
        json: Where to write the figures.
    """
    if min(devices, rounds) < 1:
        raise InputError("--devices and --rounds must each be at least 1.")
    allocator.keep_freed_memory()
    hardware = Hardware(runtime.local_devices(devices))
    rows = [{"stage": name, **measure(hardware, *sizes, rounds)} for name, sizes in _STAGES.items()]
    if json:
        write_json(json, rows, indent=2)
    show(f"A model that costs nothing, on {devices} x {hardware.devices[0].device_kind}", rows)


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except InputError as error:
        sys.exit(f"Error: {error}")
