"""A stage's steps, compiled once for a placement and reused by every group of folds."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxeeg.models.base import Variables
from jaxeeg.ops.matmul import eigen_options
from jaxeeg.training.devices import Placement
from jaxeeg.training.profiling import Timers, trace_steps
from jaxeeg.training.recipe import Stage
from jaxeeg.training.step import Batch, State, evaluate_step, initial_state, train_step

log = logging.getLogger(__name__)

_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


class Programs:
    """Each program is compiled at its first call, and then takes only arguments of those shapes.

    There is one training and one evaluation program for each bucket, named by its ``n_times``.

    Args:
        trace_to: A folder for a trace of the training step, taken before its first real call.
    """

    def __init__(
        self,
        stage: Stage,
        placement: Placement,
        n_channels: int,
        timers: Timers,
        trace_to: Path | None = None,
    ) -> None:
        self.stage = stage
        self._placement = placement
        self._timers = timers
        self._trace_to = trace_to
        self._compiled: dict[str, jax.stages.Compiled] = {}
        self._n_channels = n_channels
        shortest = stage.buckets[0].n_times if stage.buckets else stage.n_times
        self._init = partial(stage.network.init, n_channels=n_channels, n_times=shortest)

    @cached_property
    def shapes(self) -> State:
        with self._timers("compile"):
            variables = jax.eval_shape(self._init, jax.random.key(0))
            return jax.eval_shape(partial(initial_state, self.stage), variables, 0)

    def initial_variables(self, seed: int) -> Variables:
        args = (np.uint32(seed),)
        init = self._compile(
            "init", lambda: jax.jit(lambda s: self._init(jax.random.key(s))), args, True
        )
        return jax.device_get(init(*args))

    def initial_state(self, variables: Variables, seed: int) -> State:
        args = (variables, np.uint32(seed))
        start = self._compile(
            "start", lambda: jax.jit(partial(initial_state, self.stage)), args, True
        )
        return jax.device_get(start(*args))

    def train(
        self, batch_statistics: bool, state: State, signal: jax.Array, batch: Batch, n_times: int
    ) -> tuple[State, jax.Array]:
        """One step in every slot. ``state`` is donated."""
        # Without batch norm both settings are one program.
        batch_statistics &= "batch_stats" in state.variables
        step = self._compile(
            f"train-{batch_statistics}-{n_times}",
            lambda: self._placement.map(
                partial(train_step, self._at(n_times), batch_statistics), True
            ),
            (state, signal, batch),
        )
        if self._trace_to is not None:
            folder, self._trace_to = self._trace_to, None
            state = self._trace(step, folder, state, signal, batch)
        return step(state, signal, batch)

    def evaluate(
        self, variables: Variables, signal: jax.Array, batch: Batch, n_times: int
    ) -> tuple[jax.Array, jax.Array]:
        """Every example's outputs and loss."""
        args = (variables, signal, batch)
        return self._compile(
            f"evaluate-{n_times}",
            lambda: self._placement.map(partial(evaluate_step, self._at(n_times))),
            args,
        )(*args)

    def _at(self, n_times: int) -> Stage:
        """The stage for one bucket, with the largest parts that divide a batch and fit."""
        stage = replace(self.stage, n_times=n_times, buckets=())
        if stage.network.example_bytes is None:
            return stage
        most = self._placement.part_bytes() // stage.network.example_bytes(
            self._n_channels, n_times
        )
        size = stage.recipe.batch_size
        if most >= size:
            return stage
        return replace(stage, at_once=next(n for n in range(max(most, 1), 0, -1) if size % n == 0))

    def _compile(
        self, name: str, make: Callable[[], Any], args: tuple[Any, ...], runs_rarely: bool = False
    ) -> jax.stages.Compiled:
        if name not in self._compiled:
            with self._timers("compile"):
                compiled = make().lower(*args).compile(self._options(runs_rarely))
            self._placement.check_memory(compiled)
            self._compiled[name] = compiled
        return self._compiled[name]

    def _options(self, runs_rarely: bool) -> dict[str, Any] | None:
        if not self._placement.on_cpu:
            return None
        # Optimising a random generator for each parameter takes longer than the whole step's.
        if runs_rarely:
            return _UNOPTIMISED
        return eigen_options() if self.stage.network.prefers_eigen else None

    def _trace(
        self, step: jax.stages.Compiled, folder: Path, state: State, signal: jax.Array, batch: Batch
    ) -> State:
        """Steps on padding alone do all the work and change nothing."""
        idle = batch._replace(mask=batch.mask * 0)

        def run() -> jax.Array:
            nonlocal state
            state, loss = step(state, signal, idle)
            return loss

        with self._timers("profile"):
            log.info("%s", trace_steps(run, step.as_text() or "", folder))
        return state
