"""The training loop. It fits a group of folds in step, each in its slot.

A fold takes part in a step only when that step is its next one. Otherwise its slot gets padding,
which changes nothing. So folds may differ in size, resume from different points or fail, and each
still goes exactly as it would alone.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import log_softmax

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Variables
from jaxeeg.signal.windows import Windows
from jaxeeg.training.checkpoints import BackgroundWriter
from jaxeeg.training.devices import Placement
from jaxeeg.training.feed import Feed
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.job import Fitted, Job, Position, Progress
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.step import State

_HOPELESS = 100
"""A selected model's loss this many times that of guessing means that training blew up."""


@dataclass
class Services:
    """What the loop needs from the process around it.

    Attributes:
        on_step: Told the stage's name, and the steps done and in all for that stage.
    """

    checkpoint_every_s: float = 60
    on_step: Callable[[str, int, int], None] = lambda name, done, total: None
    interrupts: Interrupts = field(default_factory=Interrupts)
    writer: BackgroundWriter = field(default_factory=BackgroundWriter)
    timers: Timers = field(default_factory=Timers)


def fit(
    stages: Sequence[Programs],
    jobs: Sequence[Job],
    placement: Placement,
    feed: Feed,
    services: Services,
) -> list[Fitted | FoldFailed]:
    """Train each job through ``stages``, going on from its checkpoints, and test its best model.

    Call it with the interrupts deferred: it then saves before it stops.
    """
    return _Group(stages, jobs, placement, feed, services).run()


class _Group:
    def __init__(
        self,
        stages: Sequence[Programs],
        jobs: Sequence[Job],
        placement: Placement,
        feed: Feed,
        services: Services,
    ) -> None:
        self.stages, self.jobs, self.placement = stages, jobs, placement
        self.feed, self.services = feed, services
        self.progress = [Progress.restore(job.checkpoints) for job in jobs]
        self.failures: dict[int, FoldFailed] = {}
        self.saved_at = time.monotonic()
        self.steps_s = services.timers.seconds["steps"]

    def run(self) -> list[Fitted | FoldFailed]:
        for index in range(len(self.stages)):
            if self._slots_in(index):
                self._train_stage(index)
        if not (done := self._slots_in(len(self.stages))):
            return [self.failures[slot] for slot in range(len(self.jobs))]
        best = {slot: self.progress[slot].best for slot in done}
        tests = {slot: self.jobs[slot].test for slot in done}
        save = partial(self._save_if_due, len(self.stages), None)
        logits = self._logits(self.stages[-1], self._put(best), tests, save)
        test_s = self._lap()
        return [
            self.failures.get(slot) or _result(self.progress[slot], logits[slot], test_s)
            for slot in range(len(self.jobs))
        ]

    def _lap(self) -> float:
        """The seconds spent in steps since the last call."""
        before, self.steps_s = self.steps_s, self.services.timers.seconds["steps"]
        return self.steps_s - before

    def _slots_in(self, *position: int) -> list[int]:
        """The healthy folds that are in this stage, or in this stage and epoch."""
        slots = (s for s, p in enumerate(self.progress) if p.position[: len(position)] == position)
        return [slot for slot in slots if slot not in self.failures]

    def _put(self, trees: dict[int, Any]) -> Any:
        """Idle slots borrow another's values, as any finite ones will do."""
        spare = next(iter(trees.values()))
        return self.placement.put([trees.get(s, spare) for s in range(self.placement.n_slots)])

    def _starting_state(self, index: int, slot: int) -> State:
        programs, progress, job = self.stages[index], self.progress[slot], self.jobs[slot]
        if progress.state is not None:
            return progress.get_state(programs.shapes)
        from_twin = programs.stage.network.from_twin
        if progress.best is not None and from_twin is not None:
            variables = from_twin(progress.best)
        else:
            variables = job.start or programs.initial_variables(job.seed)
        progress.best = progress.best_loss = None
        return programs.initial_state(variables, job.seed)

    def _examples(self, index: int, windows: Windows) -> Windows:
        return windows.split(self.stages[-1].stage.n_times, self.stages[index].stage.n_times)

    def _train_stage(self, index: int) -> None:
        programs = self.stages[index]
        slots = self._slots_in(index)
        state = self._put({slot: self._starting_state(index, slot) for slot in slots})
        train = {slot: self._examples(index, self.jobs[slot].train) for slot in slots}
        for epoch in range(programs.stage.recipe.epochs):
            if self._slots_in(index, epoch):
                state = self._train_epoch(index, epoch, state, train)
                state = self._end_epoch(index, epoch, state, train)
        for slot in self._slots_in(index):
            self.progress[slot].position, self.progress[slot].state = Position(index + 1), None

    def _train_epoch(
        self, index: int, epoch: int, state: State, train: dict[int, Windows]
    ) -> State:
        programs, stage = self.stages[index], self.stages[index].stage
        size = stage.recipe.batch_size
        slots = self._slots_in(index, epoch)
        orders, todo = {}, {}
        for slot in slots:
            rng = np.random.default_rng([self.jobs[slot].seed, index, epoch])
            orders[slot] = train[slot].take(rng.permutation(train[slot].size))
            todo[slot] = range(
                self.progress[slot].position.step, math.ceil(train[slot].size / size)
            )
        steps = range(min(r.start for r in todo.values()), max(r.stop for r in todo.values()))
        batches = self.feed.batches(self._deal(orders, size, steps, todo), size, stage.n_times)

        batch_statistics = stage.recipe.uses_batch_statistics(epoch)
        loss = None
        with self.services.timers("steps"):
            for step, (signal, batch) in zip(steps, batches, strict=True):
                previous = loss
                state, loss = programs.train(batch_statistics, state, signal, batch)
                # Staying one step ahead keeps the device busy, and the bars and the clock honest.
                jax.block_until_ready(previous)
                for slot in (slot for slot in slots if step in todo[slot]):
                    self.progress[slot].position = Position(index, epoch, step + 1)
                total = stage.recipe.epochs * steps.stop
                self.services.on_step(stage.name, epoch * steps.stop + step + 1, total)
                self._save_if_due(index, state)
            jax.block_until_ready(loss)
        return state

    def _deal(
        self, windows: dict[int, Windows], size: int, steps: range, todo: dict[int, range]
    ) -> Iterator[list[Windows]]:
        """For each step, each slot's share of its ``windows``."""
        nothing = next(iter(windows.values())).take(slice(0))
        for step in steps:
            share = slice(step * size, (step + 1) * size)
            slots = range(len(self.jobs))
            yield [windows[s].take(share) if step in todo.get(s, ()) else nothing for s in slots]

    def _end_epoch(self, index: int, epoch: int, state: State, train: dict[int, Windows]) -> State:
        """Validate, select, and set the state for the next epoch."""
        programs, stage = self.stages[index], self.stages[index].stage
        slots = self._slots_in(index, epoch)
        examples = {slot: self._examples(index, self.jobs[slot].validation) for slot in slots}
        examples = {slot: windows for slot, windows in examples.items() if windows.size}
        save = partial(self._save_if_due, index, state)
        logits = self._logits(programs, state.variables, examples, save) if examples else {}
        loss_sums, rates = map(self.placement.get, (state.loss_sum, state.learning_rate))
        seconds = self._lap()
        variables: list[Variables] = []
        for slot in slots:
            progress, figures = self.progress[slot], {}
            figures["train_loss"] = float(loss_sums[slot]) / train[slot].size
            if slot in examples:
                figures |= _validation_figures(logits[slot], examples[slot].target)
            loss_sums[slot] = np.float32(0)
            rates[slot] = np.float32(stage.recipe.learning_rate_in(epoch + 1))
            if not all(map(math.isfinite, figures.values())):
                symptom = f"its loss is not finite in {stage.name} epoch {epoch + 1}"
                self.failures[slot] = _diverged(symptom)
                continue
            loss = figures.get("validation_loss", figures["train_loss"])
            is_best = progress.best_loss is None or loss < progress.best_loss
            if is_best if slot in examples else epoch + 1 == stage.recipe.epochs:
                variables = variables or self.placement.get(state.variables)
                progress.best, progress.best_loss = variables[slot], loss
            progress.history.append({"stage": stage.name, "epoch": epoch + 1, **figures})
            progress.position = Position(index, epoch + 1)
            progress.train_s += seconds
        put = self.placement.put
        return state._replace(loss_sum=put(loss_sums), learning_rate=put(rates))

    def _logits(
        self,
        programs: Programs,
        variables: Variables,
        windows: dict[int, Windows],
        between_steps: Callable[[], None],
    ) -> dict[int, np.ndarray]:
        size, n_times = programs.stage.recipe.batch_size, programs.stage.n_times
        todo = {slot: range(math.ceil(part.size / size)) for slot, part in windows.items()}
        steps = range(max(map(len, todo.values())))
        outputs = []
        with self.services.timers("steps"):
            for signal, batch in self.feed.batches(
                self._deal(windows, size, steps, todo), size, n_times
            ):
                outputs.append(programs.evaluate(variables, signal, batch))
                jax.block_until_ready(outputs[-2:-1])
                between_steps()
            joined = np.concatenate([np.asarray(output) for output in outputs], axis=2)
        by_slot = joined.reshape(self.placement.n_slots, -1, joined.shape[-1])
        return {slot: by_slot[slot, : part.size] for slot, part in windows.items()}

    def _save_if_due(self, index: int, state: State | None) -> None:
        """``state`` is that of stage ``index``; None once training is over."""
        services = self.services
        must_stop = services.interrupts.received is not None
        if not must_stop and time.monotonic() - self.saved_at < services.checkpoint_every_s:
            return
        jax.block_until_ready(state)
        with services.timers("checkpoints"):
            services.writer.wait()
            if state is not None:
                states = self.placement.get(state)
                for slot in self._slots_in(index):
                    self.progress[slot].set_state(states[slot])
            for slot in self._slots_in():
                save = self.jobs[slot].checkpoints.save_progress
                services.writer.submit(save, *self.progress[slot].snapshot())
            self.saved_at = time.monotonic()
            if must_stop:
                services.writer.wait()
                services.interrupts.check()


def _validation_figures(logits: np.ndarray, targets: np.ndarray) -> dict[str, float]:
    if not np.isfinite(logits).all():
        return {"validation_loss": math.nan}
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    return {
        "validation_loss": float(-log_p[np.arange(len(targets)), targets].mean()),
        "validation_accuracy": float((log_p.argmax(1) == targets).mean()),
    }


def _result(progress: Progress, logits: np.ndarray, test_s: float) -> Fitted | FoldFailed:
    assert progress.best is not None and progress.best_loss is not None
    if not np.isfinite(logits).all():
        return _diverged("its test scores are not finite")
    if progress.best_loss > _HOPELESS * math.log(logits.shape[1]):
        return _diverged(f"its selected model's loss is {progress.best_loss:.3g}")
    if len(logits) > 2 and not np.ptp(logits, axis=0).any():
        return _diverged("the network gives every window the same scores")
    return Fitted(progress.best, logits, progress.history, progress.train_s, test_s)


def _diverged(symptom: str) -> FoldFailed:
    return FoldFailed(f"training diverged: {symptom}. Try a lower --learning-rate.")
