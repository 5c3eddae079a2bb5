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

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Variables
from jaxeeg.signal.windows import Windows
from jaxeeg.training.buckets import Bucket, Turn, deal
from jaxeeg.training.checkpoints import BackgroundWriter
from jaxeeg.training.devices import Placement
from jaxeeg.training.feed import Feed
from jaxeeg.training.interrupts import Interrupts
from jaxeeg.training.job import Fitted, Job, Position, Progress
from jaxeeg.training.profiling import Timers
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Stage
from jaxeeg.training.selection import diverged, has_stalled, result, validation_figures
from jaxeeg.training.step import Batch, State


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
        tested = self._evaluate(self.stages[-1], self._put(best), tests, save)
        test_s, network = self._lap(), self.stages[-1].stage.network
        return [
            self.failures.get(slot) or result(network, self.progress[slot], tested[slot][0], test_s)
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
        orders, todo = {}, {}
        all_turns: set[Turn] = set()
        for slot in self._slots_in(index, epoch):
            rng = np.random.default_rng([self.jobs[slot].seed, index, epoch])
            orders[slot] = train[slot].take(rng.permutation(train[slot].size))
            own = self._deal(stage, orders[slot])
            todo[slot] = dict(list(own.items())[self.progress[slot].position.step :])
            all_turns |= own.keys()
        steps = {turn: step for step, turn in enumerate(sorted(all_turns))}

        batch_statistics = stage.recipe.uses_batch_statistics(epoch)
        loss = None
        with self.services.timers("steps"):
            for turn, signal, batch in self._batches(stage, orders, todo):
                previous = loss
                state, loss = programs.train(batch_statistics, state, signal, batch, turn.n_times)
                # Staying one step ahead keeps the device busy, and the bars and the clock honest.
                jax.block_until_ready(previous)
                for progress in (self.progress[slot] for slot in todo if turn in todo[slot]):
                    progress.position = Position(index, epoch, progress.position.step + 1)
                total = stage.recipe.epochs * len(steps)
                self.services.on_step(stage.name, epoch * len(steps) + steps[turn] + 1, total)
                self._save_if_due(index, state)
            jax.block_until_ready(loss)
        return state

    def _deal(self, stage: Stage, windows: Windows) -> dict[Turn, np.ndarray]:
        lengths = self.feed.facts(windows, stage.n_times)["length"]
        return deal(lengths, stage.buckets or [Bucket(stage.n_times)], stage.recipe.batch_size)

    def _batches(
        self, stage: Stage, windows: dict[int, Windows], todo: dict[int, dict[Turn, np.ndarray]]
    ) -> Iterator[tuple[Turn, jax.Array, Batch]]:
        """For each turn that any slot has ``todo``, each slot's share of its ``windows``."""
        turns = sorted({turn for own in todo.values() for turn in own})

        def share(slot: int, turn: Turn) -> Windows:
            if turn in todo.get(slot, ()):
                return windows[slot].take(todo[slot][turn])
            return self.jobs[slot].train.take(slice(0))

        steps = (([share(s, turn) for s in range(len(self.jobs))], turn.n_times) for turn in turns)
        for turn, fed in zip(turns, self.feed.batches(steps, stage.recipe.batch_size), strict=True):
            yield turn, *fed

    def _end_epoch(self, index: int, epoch: int, state: State, train: dict[int, Windows]) -> State:
        """Validate, select, and set the state for the next epoch."""
        programs, stage = self.stages[index], self.stages[index].stage
        slots = self._slots_in(index, epoch)
        examples = {slot: self._examples(index, self.jobs[slot].validation) for slot in slots}
        examples = {slot: windows for slot, windows in examples.items() if windows.size}
        save = partial(self._save_if_due, index, state)
        validated = self._evaluate(programs, state.variables, examples, save)
        loss_sums, rates = map(self.placement.get, (state.loss_sum, state.learning_rate))
        seconds = self._lap()
        variables: list[Variables] = []
        for slot in slots:
            progress, figures = self.progress[slot], {}
            figures["train_loss"] = float(loss_sums[slot]) / train[slot].size
            if slot in examples:
                facts = self.feed.facts(examples[slot], stage.n_times)
                figures |= validation_figures(stage.network.heads, *validated[slot], facts)
            loss_sums[slot] = np.float32(0)
            rates[slot] = np.float32(stage.recipe.learning_rate_in(epoch + 1))
            if not all(map(math.isfinite, figures.values())):
                symptom = f"its loss is not finite in {stage.name} epoch {epoch + 1}"
                self.failures[slot] = diverged(symptom)
                continue
            loss = figures.get("validation_loss", figures["train_loss"])
            is_best = progress.best_loss is None or loss < progress.best_loss
            if is_best if slot in examples else epoch + 1 == stage.recipe.epochs:
                variables = variables or self.placement.get(state.variables)
                progress.best, progress.best_loss = variables[slot], loss
            progress.history.append({"stage": stage.name, "epoch": epoch + 1, **figures})
            is_over = has_stalled(progress.history, stage.name, stage.recipe.patience)
            progress.position = Position(index, stage.recipe.epochs if is_over else epoch + 1)
            progress.train_s += seconds
        put = self.placement.put
        return state._replace(loss_sum=put(loss_sums), learning_rate=put(rates))

    def _evaluate(
        self,
        programs: Programs,
        variables: Variables,
        windows: dict[int, Windows],
        between_steps: Callable[[], None],
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Each slot's outputs and losses, in the order of its ``windows``."""
        todo = {slot: self._deal(programs.stage, own) for slot, own in windows.items()}
        results, previous = {}, None
        with self.services.timers("steps"):
            for turn, signal, batch in self._batches(programs.stage, windows, todo):
                results[turn] = programs.evaluate(variables, signal, batch, turn.n_times)
                jax.block_until_ready(previous)
                previous = results[turn]
                between_steps()
            by_slot = {turn: self.placement.get(both) for turn, both in results.items()}

        def in_order(slot: int, which: int) -> np.ndarray:
            parts = [by_slot[turn][slot][which][: len(rows)] for turn, rows in todo[slot].items()]
            return np.concatenate(parts)[np.concatenate(list(todo[slot].values())).argsort()]

        return {slot: (in_order(slot, 0), in_order(slot, 1)) for slot in windows}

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
                if folder := self.jobs[slot].checkpoints:
                    services.writer.submit(folder.save_progress, *self.progress[slot].snapshot())
            self.saved_at = time.monotonic()
            if must_stop:
                services.writer.wait()
                services.interrupts.check()
