"""Stepping a workload on one device, through the programs that an experiment runs."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.arithmetic import count_flops
from benchmarks.workloads import Workload
from jaxeeg.launcher import heap, runtime
from jaxeeg.training.buckets import Bucket, deal
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.step import Batch, train_step


class Runner:
    """A workload's examples are one batch, or a batch or more in each of its buckets."""

    def __init__(self, workload: Workload, trace_to: Path | None = None) -> None:
        heap.keep_freed_memory()
        self._workload, stage = workload, workload.stage
        self.timers = Timers()
        self._placement = placement = Placement(runtime.local_devices(1))
        windows, facts = workload.examples()
        n_examples, n_channels, n_times = windows.shape
        self._programs = Programs(stage, placement, n_channels, self.timers, trace_to)
        self.initial_variables = self._programs.initial_variables(0)
        self._state = placement.put([self._programs.initial_state(self.initial_variables, 0)])
        self._on_host = np.hstack(list(windows))
        self._signal = placement.put_per_device(iter([self._on_host]))

        size, starts = stage.recipe.batch_size, np.arange(n_examples, dtype=np.int32) * n_times
        everything = Batch(starts, facts, np.ones(n_examples, np.float32))

        def batch(rows: np.ndarray) -> Batch:
            padded = jax.tree.map(lambda x: np.pad(x[rows], (0, size - len(rows))), everything)
            return placement.put([padded])

        turns = deal(facts["length"], stage.buckets or [Bucket(n_times)], size)
        self._batches = [(turn.n_times, rows, batch(rows)) for turn, rows in turns.items()]

    def evaluate(self) -> tuple[np.ndarray, float]:
        """Every example's outputs, and their mean loss."""
        results = []
        for n_times, rows, batch in self._batches:
            both = self._programs.evaluate(self._state.variables, self._signal, batch, n_times)
            results.append([rows, *(np.asarray(values)[0, 0, : len(rows)] for values in both)])
        rows, outputs, losses = map(np.concatenate, zip(*results, strict=True))
        return outputs[rows.argsort()], float(losses.mean())

    def predict(self) -> np.ndarray:
        """From windows on the host to outputs on the host."""
        self._signal = self._placement.put_per_device(iter([self._on_host]))
        return self.evaluate()[0]

    def flops(self) -> float:
        """Of a training step, for each example. A batch's rows of padding don't count."""
        total, (state,) = 0, self._placement.get(self._state)
        for n_times, rows, batch in self._batches:
            stage = replace(self._workload.stage, n_times=n_times, buckets=())
            real = jax.tree.map(lambda x, n=rows.size: x[:n], self._placement.get(batch)[0])
            step = partial(train_step, stage, self._workload.batch_statistics)
            total += count_flops(step, state, self._on_host, real)
        return total / len(self._workload.lengths)

    def step(self) -> float:
        """Forward, backward and optimiser, for each batch. Returns the last loss."""
        for n_times, _, batch in self._batches:
            self._state, loss = self._programs.train(
                self._workload.batch_statistics, self._state, self._signal, batch, n_times
            )
        return jax.block_until_ready(loss).item()
