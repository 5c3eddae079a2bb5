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
from jaxeeg.models.predictor import Predictor
from jaxeeg.scratch import Scratch
from jaxeeg.signal.windows import WHOLE, join
from jaxeeg.training.buckets import choose_buckets
from jaxeeg.training.classical import ClassicalTrainer, fit_classical
from jaxeeg.training.compiler import Compiler
from jaxeeg.training.devices import Placement
from jaxeeg.training.features import Features
from jaxeeg.training.feed import Feed
from jaxeeg.training.fit import LoopContext, fit
from jaxeeg.training.forecast import Forecast, forecast_networks
from jaxeeg.training.held_out import outputs_for
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Recipe
from jaxeeg.training.source import Joined, Source, metadata_of
from jaxeeg.training.stage import stages_of

_STEP_PER_INPUT = 1000
"""A step's memory over its batch's, at most. For DenseNet, the largest here, it is about 400."""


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

    def most_bytes(self, jobs: Sequence[Job], ample: float) -> int:
        """About the memory that a fit takes at most. Below ``ample``, a loose bound will do."""
        ...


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
        compiler: Compiler | None = None,
    ) -> None:
        compiler = compiler or Compiler(loop.timers)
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
        self._n_samples = _capacity(jobs, source, n_per_device)
        capacity = self._n_samples + n_times * bool(buckets)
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
            self.stages.append(Programs(stage, self._feed, epoch, held_out, compiler, folder))

    def forecast(self, jobs: Sequence[Job], timed: bool) -> Forecast:
        if self._network.regressor is not None:
            jobs = [_encoding_all(job) for job in jobs]
        with self._feed.placement.naming_the_setting():
            return forecast_networks(self.stages, jobs, self._feed, timed)

    def most_bytes(self, jobs: Sequence[Job], ample: float) -> int:
        n_channels, size = self._feed.n_channels, self.stages[-1].stage.recipe.batch_size
        step = _STEP_PER_INPUT * 4 * n_channels * self._n_times * size
        if self._network.example_bytes:
            step = self._network.example_bytes(n_channels, self._n_times)
        bound = (2 * 4 * n_channels * self._n_samples + step) * self.group_size
        return bound if bound <= ample else self.forecast(jobs, timed=False).memory

    def predictor(self, n_times: int) -> Predictor:
        """A predictor for windows of ``n_times`` samples that compiles nothing new."""
        per_device = max(self._n_samples // n_times, 1)
        return Predictor(
            self._network, partial(outputs_for, self.stages[-1], self._feed, per_device)
        )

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
            metadata_of(self._source, known, self._n_times, job.metadata),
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
        n_times = n_times or int(source.lengths.max())
        windows = [part for job in jobs for part in (job.train, job.validation, job.test)]
        features = Features(model, n_times, source, windows, scratch or Scratch(), name)
        return ClassicalTrainer(model, n_times, source, features, loop.timers)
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
