"""Fitting many folds of one model and one shape, a group at a time."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Classical, Network
from jaxeeg.signal.windows import WHOLE, join
from jaxeeg.training.buckets import choose_buckets
from jaxeeg.training.classical import ClassicalTrainer, fit_classical
from jaxeeg.training.devices import Placement
from jaxeeg.training.feed import Feed
from jaxeeg.training.fit import LoopContext, fit
from jaxeeg.training.forecast import Forecast, forecast_networks
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Recipe
from jaxeeg.training.source import Joined, Source, metadata_of
from jaxeeg.training.stage import stages_of


@dataclass(frozen=True)
class Hardware:
    """Where to train. None of it changes a result beyond rounding."""

    devices: tuple[Any, ...]
    folds_per_device: int = 1
    stream: bool = False


class Trainer(Protocol):
    """What fits the folds of one model, be it a network or a classical one.

    ``fit`` takes up to ``group_size`` jobs. If it ``can_resume``, it saves when interrupted.
    """

    group_size: int
    can_resume: bool

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]: ...

    def forecast(self, jobs: Sequence[Job], timed: bool) -> Forecast: ...


class NetworkTrainer:
    """The `Trainer` of a network.

    It fixes every array's shape from all of ``jobs``, so that no group needs a new program.

    With `WHOLE` as ``n_times``, each window is its trial.

    Attributes:
        stages: The programs of each stage of training, in order.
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
    ) -> None:
        self._network, self._source, self._loop = network, source, loop
        buckets = choose_buckets(source.lengths, recipe.n_buckets or 1) if n_times == WHOLE else ()
        self._n_times = n_times = buckets[-1].n_times if buckets else n_times
        devices = hardware.devices[: len(jobs)]
        n_per_device = min(hardware.folds_per_device, math.ceil(len(jobs) / len(devices)))
        devices = devices[: math.ceil(len(jobs) / n_per_device)]
        can_downsample = network.example_bytes is not None
        placement = Placement(devices, n_per_device, can_downsample)
        self.group_size = placement.n_slots
        # The last trial, padded to its bucket, must not run off the signal.
        capacity = _capacity(jobs, source, n_per_device) + n_times * bool(buckets)
        self._feed = Feed(source, placement, capacity, hardware.stream)

        self.stages = []
        for stage in stages_of(network, n_times, recipe):
            per_window = n_times // stage.n_times
            n_train = per_window * max(job.train.size for job in jobs)
            n_held_out = per_window * max(max(job.validation.size, job.test.size) for job in jobs)
            # A batch larger than any training set would be all padding beyond it.
            size = min(stage.recipe.batch_size, n_train)
            stage = replace(stage, recipe=replace(stage.recipe, batch_size=size), buckets=buckets)
            # Each bucket may end in a batch that is not full.
            epoch, held_out = (math.ceil(n / size) + len(buckets) for n in (n_train, n_held_out))
            folder = trace_to and trace_to / stage.name
            self.stages.append(Programs(stage, self._feed, epoch, held_out, loop.timers, folder))

    def forecast(self, jobs: Sequence[Job], timed: bool) -> Forecast:
        if self._network.regressor is not None:
            jobs = [_encoding_all(job) for job in jobs]
        with self._feed.placement.naming_the_setting():
            return forecast_networks(self.stages, jobs, self._feed, timed)

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]:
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
            metadata_of(self._source, known, self._n_times),
            job.train.size,
            lambda: codes[known.size :],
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
            return fit(self.stages, jobs, self._feed, self._loop)


def trainer_for(
    model: Network | Classical,
    n_times: int,
    recipe: Recipe | None,
    jobs: Sequence[Job],
    source: Source,
    hardware: Hardware,
    loop: LoopContext,
    trace_to: Path | None = None,
) -> Trainer:
    """The `Trainer` that suits ``model``, for windows of ``n_times`` samples."""
    if isinstance(model, Classical):
        return ClassicalTrainer(model, n_times or int(source.lengths.max()), source)
    assert recipe is not None
    return NetworkTrainer(model, n_times, recipe, jobs, source, hardware, loop, trace_to)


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
