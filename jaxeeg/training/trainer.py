"""Fitting many folds of one model and one shape, a group at a time."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from jaxeeg.errors import FoldFailed
from jaxeeg.models.base import Classical, Network
from jaxeeg.signal.windows import Windows, join
from jaxeeg.training.devices import Placement
from jaxeeg.training.feed import Feed, Joined, Source
from jaxeeg.training.fit import Services, fit
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.programs import Programs
from jaxeeg.training.recipe import Recipe, stages_of

_DATA_SHARE = 0.25
"""Of a device's memory. More data than this is streamed, to leave room for the step."""
_DESCRIBE_AT_ONCE = 256


@dataclass(frozen=True)
class Hardware:
    """Where to train. None of it changes a result beyond rounding."""

    devices: tuple[Any, ...]
    folds_per_device: int = 1
    stream: bool = False


class Trainer(Protocol):
    """``fit`` takes up to ``group_size`` jobs. If it ``can_resume``, it saves when interrupted."""

    group_size: int
    can_resume: bool

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]: ...


class NetworkTrainer:
    """Fixes every array's shape from all of ``jobs``, so that no group needs a new program."""

    can_resume = True

    def __init__(
        self,
        network: Network,
        n_times: int,
        recipe: Recipe,
        jobs: Sequence[Job],
        source: Source,
        hardware: Hardware,
        services: Services,
        trace_to: Path | None = None,
    ) -> None:
        self._source, self._services = source, services
        devices = hardware.devices[: len(jobs)]
        n_per_device = min(hardware.folds_per_device, math.ceil(len(jobs) / len(devices)))
        self._placement = Placement(devices[: math.ceil(len(jobs) / n_per_device)], n_per_device)
        self.group_size = self._placement.n_slots

        n_channels, n_windows = len(source.ch_names), max(job.train.size for job in jobs)
        self._stages = []
        for stage in stages_of(network, n_times, recipe):
            # A batch larger than any training set would be all padding beyond it.
            size = min(stage.recipe.batch_size, n_windows * (n_times // stage.n_times))
            stage = replace(stage, recipe=replace(stage.recipe, batch_size=size))
            folder = trace_to and trace_to / stage.name
            self._stages.append(
                Programs(stage, self._placement, n_channels, services.timers, folder)
            )

        capacity = _capacity(jobs, source, n_per_device)
        fits = 4 * n_channels * capacity <= _DATA_SHARE * self._placement.memory_per_device()
        self._capacity = capacity if fits and not hardware.stream else None

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]:
        with self._placement.naming_the_setting():
            feed = Feed(self._source, self._placement, [job.trials for job in jobs], self._capacity)
            return fit(self._stages, jobs, self._placement, feed, self._services)


def _capacity(jobs: Sequence[Job], source: Source, n_per_device: int) -> int:
    """The most samples that any ``n_per_device`` of the jobs need between them."""
    distinct = {tuple(job.trials) for job in jobs}
    sizes = sorted((Joined(source, trials).n_times for trials in distinct), reverse=True)
    everything = Joined(source, (trial for trials in distinct for trial in trials)).n_times
    return min(sum(sizes[:n_per_device]), everything)


class ClassicalTrainer:
    """There is no epoch to select, so the validation windows join the training windows."""

    group_size = 1
    can_resume = False

    def __init__(self, model: Classical, n_times: int, source: Source) -> None:
        self._model, self._n_times, self._source = model, n_times, source

    def fit(self, jobs: Sequence[Job]) -> list[Fitted | FoldFailed]:
        # The matrices are so small that BLAS threads would spend their time waiting on each other.
        with threadpool_limits(1):
            return [self._fit_one(job) for job in jobs]

    def _fit_one(self, job: Job) -> Fitted | FoldFailed:
        joined = Joined(self._source, job.trials)
        signal = joined.load()

        def describe(windows: Windows) -> np.ndarray:
            parts = joined.in_parts(signal, windows, self._n_times, _DESCRIBE_AT_ONCE)
            return np.concatenate([self._model.describe(part) for part in parts])

        train, start = join(job.train, job.validation), time.perf_counter()
        variables = self._model.fit(describe(train), train.target)
        fitted_at = time.perf_counter()
        logits = self._model.logits(variables, describe(job.test))
        if not np.isfinite(logits).all():
            return FoldFailed("its test scores are not finite.")
        return Fitted(variables, logits, [], fitted_at - start, time.perf_counter() - fitted_at)
