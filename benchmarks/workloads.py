"""What is timed: a network's training step at the paper's shape, on random numbers."""

from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

from experiments.kul_densenet import EXPERIMENT
from jaxeeg.data.kul import BIOSEMI_64
from jaxeeg.errors import InputError
from jaxeeg.launcher import heap, runtime
from jaxeeg.models.base import Network
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.ops.form import Form
from jaxeeg.signal.grid import place
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Stage, stages_of
from jaxeeg.training.step import Batch

_VARIANTS = {"densenet2d": "densenet3d", "densenet3d_frozen": "densenet3d"}


@dataclass(frozen=True)
class Workload:
    """``batch_statistics`` is False for a step with frozen statistics."""

    stage: Stage
    batch_statistics: bool

    @classmethod
    def named(cls, name: str, batch_size: int | None = None, form: Form = "auto") -> "Workload":
        context = Context(place(EXPERIMENT.grid, BIOSEMI_64), form=form)
        models = {model: build(context) for model, build in MODELS.items()}
        networks = {model: net for model, net in models.items() if isinstance(net, Network)}
        if name not in (names := [*networks, *_VARIANTS]):
            raise InputError(f"--model must be one of {', '.join(names)}; got {name!r}.")
        if batch_size is not None and batch_size < 1:
            raise InputError(f"--batch-size must be at least 1; got {batch_size}.")
        n_times = round(EXPERIMENT.window_s * EXPERIMENT.preparation.sfreq)
        stages = stages_of(networks[_VARIANTS.get(name, name)], n_times, EXPERIMENT.recipe)
        stage = stages[0 if name == "densenet2d" else -1]
        recipe = replace(stage.recipe, batch_size=batch_size or stage.recipe.batch_size)
        return cls(replace(stage, recipe=recipe), name != "densenet3d_frozen")

    def examples(self) -> tuple[np.ndarray, np.ndarray]:
        """One batch of (windows, channels, time), and its labels."""
        rng, size = np.random.default_rng(0), self.stage.recipe.batch_size
        windows = rng.standard_normal((size, len(BIOSEMI_64), self.stage.n_times), np.float32)
        return windows, rng.integers(2, size=size, dtype=np.int32)


class Runner:
    """Steps a workload on one device, through the programs that an experiment runs."""

    def __init__(self, workload: Workload, trace_to: Path | None = None) -> None:
        heap.keep_freed_memory()
        self._workload = workload
        self.timers = Timers()
        placement = Placement(runtime.local_devices(1))
        windows, targets = workload.examples()
        size, n_channels, n_times = windows.shape
        self._programs = Programs(workload.stage, placement, n_channels, self.timers, trace_to)
        self.initial_variables = self._programs.initial_variables(0)
        self._state = placement.put([self._programs.initial_state(self.initial_variables)])
        self._signal = placement.put_per_device(iter([np.hstack(list(windows))]))
        starts = np.arange(size, dtype=np.int32) * n_times
        self._batch = placement.put([Batch(starts, targets, np.ones(size, np.float32))])

    def logits(self) -> np.ndarray:
        output = self._programs.evaluate(self._state.variables, self._signal, self._batch)
        return np.asarray(output)[0, 0]

    def step(self) -> float:
        """Forward, backward and optimiser. Returns the loss."""
        self._state, loss = self._programs.train(
            self._workload.batch_statistics, self._state, self._signal, self._batch
        )
        return jax.block_until_ready(loss).item()
