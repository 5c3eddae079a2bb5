"""What is timed: a network's training step at the paper's shape, on random numbers."""

from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

from experiments import imagery_ads, kul_densenet, shin_cascade
from jaxeeg.data.kul import KUL
from jaxeeg.data.shin import SHIN
from jaxeeg.errors import InputError
from jaxeeg.launcher import heap, runtime
from jaxeeg.models.base import Network
from jaxeeg.models.registry import MODELS, Context
from jaxeeg.ops.form import Form
from jaxeeg.signal.cap import Cap
from jaxeeg.signal.grid import ADS_GRID
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Stage, stages_of
from jaxeeg.training.step import Batch

_VARIANTS = {"densenet2d": "densenet3d", "densenet3d_frozen": "densenet3d"}
_XU = kul_densenet.EXPERIMENT, KUL.cap, 128, 2
_ZHANG = shin_cascade.EXPERIMENT, SHIN.cap, 400, 2
_AHN = imagery_ads.EXPERIMENT, Cap.standard(ADS_GRID.split()), 1001, 4
PAPERS = {
    **dict.fromkeys(("densenet3d", "densenet3d_scratch", *_VARIANTS, "cnn3d", "cnn_baseline"), _XU),
    **dict.fromkeys(("cascade3d", "eegnet", "shallownet", "deepnet", "deepcnn"), _ZHANG),
    "ads3d": _AHN,
}
"""Each workload's experiment, cap, samples in a window and number of classes."""


@dataclass(frozen=True)
class Workload:
    """``batch_statistics`` is False for a step with frozen statistics."""

    stage: Stage
    batch_statistics: bool
    context: Context

    @classmethod
    def named(cls, name: str, batch_size: int | None = None, form: Form = "auto") -> "Workload":
        if name not in PAPERS:
            raise InputError(f"--model must be one of {', '.join(PAPERS)}; got {name!r}.")
        if batch_size is not None and batch_size < 1:
            raise InputError(f"--batch-size must be at least 1; got {batch_size}.")
        experiment, cap, n_times, n_classes = PAPERS[name]
        context = Context(cap, experiment.preparation, n_classes, form=form)
        network = MODELS[_VARIANTS.get(name, name)](context)
        assert isinstance(network, Network)
        stage = stages_of(network, n_times, experiment.recipe)[0 if name == "densenet2d" else -1]
        recipe = replace(stage.recipe, batch_size=batch_size or stage.recipe.batch_size)
        return cls(replace(stage, recipe=recipe), name != "densenet3d_frozen", context)

    def examples(self) -> tuple[np.ndarray, np.ndarray]:
        """One batch of (windows, channels, time), and its labels."""
        rng, size = np.random.default_rng(0), self.stage.recipe.batch_size
        shape = size, len(self.context.cap.names), self.stage.n_times
        windows = rng.standard_normal(shape, np.float32)
        return windows, rng.integers(self.context.n_classes, size=size, dtype=np.int32)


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
        self._state = placement.put([self._programs.initial_state(self.initial_variables, 0)])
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
