"""Fitting many folds of one model and one shape, a group at a time."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Classical, Network
from jaxeeg.models.module import WithSubjectLoss
from jaxeeg.models.predictor import Predictor
from jaxeeg.scratch import Scratch
from jaxeeg.signal.windows import WHOLE, join
from jaxeeg.training.buckets import choose_buckets
from jaxeeg.training.classical import classical_trainer, fit_classical
from jaxeeg.training.compiler import Compiler
from jaxeeg.training.devices import Placement
from jaxeeg.training.feed import Feed
from jaxeeg.training.fit import LoopContext, fit
from jaxeeg.training.forecast import Forecast, forecast_networks
from jaxeeg.training.held_out import outputs_for
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import STEP_NUMBERS, Recipe
from jaxeeg.training.source import Joined, Source, metadata_of
from jaxeeg.training.stage import Stage, stages_of
from jaxeeg.training.training_windows import with_numbered_subjects, with_overlap

_STEP_PER_INPUT = 1000
"""A step's memory over its batch's, at most. For DenseNet, the largest here, it is about 400."""


@dataclass(frozen=True)
class Hardware:
    """Where to train. None of it changes a result beyond rounding.

    Attributes:
        candidates_per_device: The most candidates of a search that a device takes at once, if that
            is more than ``folds_per_device`` and they fit its memory.
    """

    devices: tuple[Any, ...]
    folds_per_device: int = 1
    stream: bool = False
    candidates_per_device: int = 1


class Trainer(Protocol):
    """What fits the folds of one model, be it a network or a classical one.

    ``fit`` takes up to ``group_size`` jobs. If it ``can_resume``, it saves when interrupted.
    """

    group_size: int
    can_resume: bool

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]: ...

    def forecast(self, jobs: Sequence[Job], timed: bool) -> Forecast: ...

    def most_bytes(self, jobs: Sequence[Job], ample: float) -> int:
        """About the memory that a fit takes at most. Below ``ample``, a loose bound will do."""
        ...


class NetworkTrainer:
    """The `Trainer` of a network.

    It fixes the arrays' shapes from all of ``jobs``, so that groups share their programs. Only
    those with less than a batch to train on may need others.

    With `WHOLE` as ``n_times``, each window is its trial.
    """

    can_resume = True

    def __init__(
        self,
        network: Network,
        n_times: int,
        recipe: Recipe,
        jobs: Sequence[Job],
        source: Source,
        hardware: Hardware,
        loop: LoopContext,
        trace_to: Path | None = None,
        compiler: Compiler | None = None,
    ) -> None:
        self._compiler, self._trace_to = compiler or Compiler(loop.timers), trace_to
        self._network, self._source, self._loop = network, source, loop
        buckets = choose_buckets(source.lengths, recipe.n_buckets or 1) if n_times == WHOLE else ()
        self._n_times = n_times = buckets[-1].n_times if buckets else n_times
        devices = hardware.devices[: len(jobs)]
        n_per_device = hardware.folds_per_device
        if jobs[0].numbers and hardware.candidates_per_device > n_per_device:
            step = _step_bytes(network, len(source.ch_names), n_times, recipe.batch_size)
            n_fitting = Placement(devices).memory_per_device() // (2 * step)
            n_per_device = max(min(hardware.candidates_per_device, n_fitting), n_per_device)
        n_per_device = min(n_per_device, math.ceil(len(jobs) / len(devices)))
        devices = devices[: math.ceil(len(jobs) / n_per_device)]
        can_downsample = network.example_bytes is not None
        placement = Placement(devices, n_per_device, can_downsample)
        self.group_size = placement.n_slots
        # The last trial, padded to its bucket, must not run off the signal.
        self._n_samples = _capacity(jobs, source, n_per_device)
        capacity = self._n_samples + n_times * bool(buckets)
        self._feed = Feed(source, placement, capacity, hardware.stream)

        numbers = tuple(name for name in STEP_NUMBERS if name in jobs[0].numbers)
        stages = stages_of(network, n_times, recipe)
        self._stages = [replace(stage, buckets=buckets, numbers=numbers) for stage in stages]
        self._overlap = 0 if buckets else recipe.train_overlap
        self._most_train = max(self._as_trained(job).train.size for job in jobs)
        self._most_held_out = max(max(job.validation.size, job.test.size) for job in jobs)
        self._programs: dict[tuple[str, int], Programs] = {}

    def _as_trained(self, job: Job) -> Job:
        """The job with the training windows of the recipe, and the subjects of the loss."""
        subjects = self._source.metadata.get("subject")
        if isinstance(self._network, WithSubjectLoss) and subjects is not None:
            job = with_numbered_subjects(job, subjects)
        return with_overlap(job, self._n_times, self._overlap)

    def _programs_for(self, jobs: Sequence[Job]) -> list[Programs]:
        """The programs of each stage of training, in order, for a group of ``jobs``."""
        n_windows = max(job.train.size for job in jobs)
        return [self._of_stage(stage, n_windows) for stage in self._stages]

    def _of_stage(self, stage: Stage, n_windows: int) -> Programs:
        per_window = self._n_times // stage.n_times
        # A batch far larger than the training set would be mostly padding. Its size goes by this
        # group alone, so that a fold rounds the same whichever others are in its run.
        size = min(stage.recipe.batch_size, 2 ** (per_window * n_windows - 1).bit_length())

        def n_steps(n_windows: int) -> int:
            # Each bucket may end in a batch that is not full.
            return math.ceil(per_window * n_windows / size) + len(stage.buckets)

        if (stage.name, size) not in self._programs:
            self._programs[stage.name, size] = Programs(
                replace(stage, recipe=replace(stage.recipe, batch_size=size)),
                self._feed,
                n_steps(self._most_train),
                n_steps(self._most_held_out),
                self._compiler,
                self._trace_to and self._trace_to / stage.name,
            )
        return self._programs[stage.name, size]

    def forecast(self, jobs: Sequence[Job], timed: bool) -> Forecast:
        jobs = [self._as_trained(job) for job in jobs]
        if self._network.regressor is not None:
            jobs = [_encoding_all(job) for job in jobs]
        with self._feed.placement.naming_the_setting():
            return forecast_networks(self._programs_for(jobs), jobs, self._feed, timed)

    def most_bytes(self, jobs: Sequence[Job], ample: float) -> int:
        n_channels = self._feed.n_channels
        size = min(self._stages[-1].recipe.batch_size, 2 * self._most_train)
        step = _step_bytes(self._network, n_channels, self._n_times, size)
        bound = (2 * 4 * n_channels * self._n_samples + step) * self.group_size
        return bound if bound <= ample else self.forecast(jobs, timed=False).memory

    def predictor(self, job: Job, n_times: int) -> Predictor:
        """A predictor for windows of ``n_times`` samples, from the program that tested ``job``."""
        programs = self._programs_for([self._as_trained(job)])[-1]
        per_device = max(self._n_samples // n_times, 1)
        return Predictor(self._network, partial(outputs_for, programs, self._feed, per_device))

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]:
        jobs = [self._as_trained(job) for job in jobs]
        if self._network.regressor is None:
            return self._fit_network(jobs)
        encoded = self._fit_network([_encoding_all(job) for job in jobs])
        return [
            self._fit_regressor(job, codes) if isinstance(codes, Fitted) else codes
            for job, codes in zip(jobs, encoded, strict=True)
        ]

    def _fit_regressor(self, job: Job, encoded: Fitted) -> Fitted | FoldFailed:
        assert self._network.regressor is not None
        known, codes = (
            join(job.train, job.validation),
            self._network.heads[0].scores(encoded.logits),
        )
        fitted = fit_classical(
            self._network.regressor,
            lambda: codes[: known.size],
            metadata_of(self._source, known, self._n_times, job.metadata),
            job.train.size,
            lambda: codes[known.size :],
            job.refits,
            self._loop.interrupts.check,
        )
        if isinstance(fitted, FoldFailed):
            return fitted
        encoding_s = encoded.test_s * job.test.size / len(codes)
        return Fitted(
            {**encoded.variables, "regressor": fitted.variables},
            fitted.logits,
            encoded.history + fitted.history,
            encoded.train_s + encoded.test_s - encoding_s + fitted.train_s,
            encoding_s + fitted.test_s,
        )

    def _fit_network(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]:
        with self._feed.placement.naming_the_setting():
            return fit(self._programs_for(jobs), jobs, self._feed, self._loop)


def trainer_for(
    model: Network | Classical,
    n_times: int,
    recipe: Recipe | None,
    jobs: Sequence[Job],
    source: Source,
    hardware: Hardware,
    loop: LoopContext,
    *,
    trace_to: Path | None = None,
    scratch: Scratch | None = None,
    name: str = "",
    is_worker: bool = False,
) -> Trainer:
    """The `Trainer` that suits ``model``, for windows of ``n_times`` samples.

    Args:
        scratch: Where features, and the programs of workers, are shared under the model's ``name``.
    """
    if isinstance(model, Classical):
        return classical_trainer(model, n_times, jobs, source, loop.timers, scratch, name)
    assert recipe is not None
    compiler = Compiler(loop.timers, scratch if is_worker else None, f"{name} {n_times}")
    return NetworkTrainer(model, n_times, recipe, jobs, source, hardware, loop, trace_to, compiler)


def fit_alone(
    model: Network | Classical,
    n_times: int,
    recipe: Recipe | None,
    job: Job,
    source: Source,
    hardware: Hardware,
    loop: LoopContext,
) -> Fitted:
    """Fit one job that belongs to no sweep, and raise its failure if it fails."""
    trainer = trainer_for(model, n_times, recipe, [job], source, hardware, loop)
    with loop.interrupts.deferred() if trainer.can_resume else nullcontext():
        try:
            (outcome,) = trainer.fit([job])
        finally:
            loop.writer.wait()
    if isinstance(outcome, FoldFailed):
        raise outcome
    return outcome


def _step_bytes(network: Network, n_channels: int, n_times: int, batch_size: int) -> int:
    """A loose bound on the memory of one fold's training step."""
    if network.example_bytes:
        return network.example_bytes(n_channels, n_times)
    return _STEP_PER_INPUT * 4 * n_channels * n_times * batch_size


def _encoding_all(job: Job) -> Job:
    """An autoencoder's job: it is "tested" on every window, which gives their codes."""
    start = job.start and {"params": job.start["params"]}
    return replace(job, test=join(job.train, job.validation, job.test), start=start)


def _capacity(jobs: Sequence[Job], source: Source, n_per_device: int) -> int:
    """The most samples that any ``n_per_device`` of the jobs need between them."""
    distinct = {tuple(job.trials) for job in jobs}
    sizes = sorted((Joined(source, trials).n_times for trials in distinct), reverse=True)
    everything = Joined(source, (trial for trials in distinct for trial in trials)).n_times
    return min(sum(sizes[:n_per_device]), everything)
