"""Fitting a list of folds into a run folder."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby, islice
from typing import Any

import numpy as np

from jaxeeg.data.corpus import Corpus
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import FoldFailed, InputError
from jaxeeg.evaluation import records
from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.files import seed_of
from jaxeeg.models.base import Classical, Network
from jaxeeg.signal.scores import to_scale
from jaxeeg.signal.windows import join, n_samples
from jaxeeg.training.checkpoints import Damaged
from jaxeeg.training.fit import LoopContext
from jaxeeg.training.forecast import Forecast
from jaxeeg.training.job import Fitted, Job
from jaxeeg.training.recipe import Recipe
from jaxeeg.training.selection import is_constant
from jaxeeg.training.trainer import Hardware, Trainer, trainer_for

log = logging.getLogger(__name__)

_TABLES_SHARE = 0.01
"""The most of a sweep's time that goes into keeping the CSV tables current."""


@dataclass(kw_only=True, eq=False)
class Sweep:
    """Fits a run's folds in this process, a group at a time.

    Attributes:
        folds: All folds of the run.
        mine: The share of them that this process and its workers are to fit.
        recipes: How each network is trained, by its name and window.
        decoder_specs: What makes a fold's best model a decoder, by the model's name and window.
        fits_score_range: Scale the scores by each fold's training labels, not by the dataset's.
        is_worker: This process is one of several workers, whose parent writes the tables.
        on_fold: Called for each fold that is settled, with its new record. None means that it was
            finished already, or is with another process.
    """

    folds: Sequence[Fold]
    mine: Sequence[Fold]
    models: Mapping[str, Network | Classical]
    recipes: Mapping[tuple[str, float], Recipe | None]
    decoder_specs: Mapping[tuple[str, float], DecoderSpec]
    corpus: Corpus
    folder: RunFolder
    hardware: Hardware
    loop: LoopContext
    fits_score_range: bool = False
    profile: bool = False
    is_worker: bool = False
    on_fold: Callable[[Fold, records.Record | None], None] = lambda fold, record: None
    _tables_due: float = 0
    _trainers: dict[Any, Trainer] = field(default_factory=dict, init=False)

    @cached_property
    def by_key(self) -> dict[str, Fold]:
        return {fold.key: fold for fold in self.folds}

    def run(self, folds: Sequence[Fold]) -> None:
        """Fit those of the ``folds`` that are neither finished nor with another process."""
        for same_shape in by_shape(folds):
            self._run_same_shape(same_shape)

    def forecast(self, folds: Sequence[Fold], timed: bool) -> Iterator[tuple[list[Fold], Forecast]]:
        """What fitting the ``folds`` would take, for each model and window. It writes nothing."""
        for some in by_shape(folds):
            yield some, self.trainer(some[0]).forecast(list(map(self._job, some)), timed)

    def memory(self, folds: Sequence[Fold], ample: float) -> int:
        """About the most bytes that any of the ``folds`` takes, or any bound up to ``ample``."""
        return max(
            self.trainer(some[0]).most_bytes(list(map(self._job, some)), ample)
            for some in by_shape(folds)
        )

    def write_tables(self, if_due: bool = False) -> None:
        """Bring the CSV tables up to date, or ``if_due`` only when that costs little time."""
        if (start := time.monotonic()) > self._tables_due or not if_due:
            self.folder.write_tables(list(self.by_key))
            self._tables_due = start + (time.monotonic() - start) / _TABLES_SHARE

    def trainer(self, fold: Fold) -> Trainer:
        """The trainer of all of this process's folds that have the same shape as ``fold``."""
        if (shape := _shape(fold)) not in self._trainers:
            model, recipe = self.models[fold.model], self.recipes[fold.model, fold.window_s]
            trace_to = self.folder.path / "profile" / f"{fold.model}-{fold.window_s:g}s"
            folds = [other for other in self.mine if _shape(other) == shape] or [fold]
            parents = {other.parent for other in folds if isinstance(model, Classical)} - {None}
            self._trainers[shape] = trainer_for(
                model,
                n_samples(fold.window_s, self.corpus.sfreq),
                recipe.adapting() if recipe and fold.parent else recipe,
                [self._job(other) for other in (*folds, *parents) if other],
                self.corpus.aligned_for(model.extra_inputs, fold.window_s),
                self.hardware,
                self.loop,
                trace_to=trace_to if self.profile and not fold.parent else None,
                scratch=self.corpus.scratch,
                name=fold.model,
                is_worker=self.is_worker,
            )
        return self._trainers[shape]

    def _run_same_shape(self, folds: Sequence[Fold]) -> None:
        trainer, waiting = self.trainer(folds[0]), iter(folds)
        while True:
            with ExitStack() as locks:
                group = list(islice(self._claim(waiting, locks), trainer.group_size))
                if not group:
                    return
                # No write may outlive its fold's lock.
                locks.callback(self.loop.writer.wait)
                if trainer.can_resume:
                    locks.enter_context(self.loop.interrupts.deferred())
                for fold, outcome in zip(group, self._fit(trainer, group), strict=True):
                    self._settle(fold, outcome)
            if not self.is_worker:
                self.write_tables(if_due=True)

    def _claim(self, folds: Iterator[Fold], locks: ExitStack) -> Iterator[Fold]:
        """The folds that are left to this process, each with its lock held by ``locks``."""
        for fold in folds:
            lock = self.folder.claim(fold.key)
            if lock is None:
                log.info("%s is being fitted by another process.", fold.key)
            elif self.folder.is_finished(fold.key):
                self.folder.checkpoints(fold.key).keep_only_best()
                lock.release()
            elif fold.parent and self.folder.read(fold.parent.key) is None:
                lock.release()  # The process that is fitting its parent will come to it.
            else:
                locks.callback(lock.release)
                yield fold
                continue
            self.on_fold(fold, None)

    def _fit(self, trainer: Trainer, group: Sequence[Fold]) -> Sequence[Fitted | FoldFailed]:
        try:
            return trainer.fit([self._with_start(fold) for fold in group])
        except (InputError, OSError, MemoryError):
            raise  # The next fold would meet the same.
        except Exception as error:
            if len(group) > 1:
                return [outcome for fold in group for outcome in self._fit(trainer, [fold])]
            log.debug("%s failed.", group[0].key, exc_info=True)
            is_ours = isinstance(error, FoldFailed)
            failure = FoldFailed(str(error) if is_ours else f"{type(error).__name__}: {error}")
            failure.__cause__ = error
            return [failure]

    def _settle(self, fold: Fold, outcome: Fitted | FoldFailed) -> None:
        """Save a fold's best model, then its record, and only then drop its other checkpoints."""
        checkpoints = self.folder.checkpoints(fold.key)
        with self.loop.timers("checkpoints"):
            self.loop.writer.wait()
            if isinstance(outcome, FoldFailed):
                record = records.failure(fold, outcome)
            else:
                model, score_range = self.models[fold.model], self._score_range(fold)
                record = records.success(fold, outcome, model.predicts, self.corpus, score_range)
                is_penalised = isinstance(model, Network) and model.penalty
                if is_penalised and is_constant(model.heads, outcome.logits, tolerance=1e-5):
                    log.warning(
                        "%s gives every window the same scores: it found nothing in the EEG that "
                        "outweighs its L1-L2 penalty.",
                        fold.key,
                    )
                if isinstance(model, Network) or model.is_storable:
                    checkpoints.save_best(outcome.variables, {"fold": fold.key})
                    if spec := self.decoder_specs.get((fold.model, fold.window_s)):
                        context = replace(spec.context, score_range=score_range)
                        replace(spec, context=context).write(checkpoints.folder)
            self.folder.write(fold.key, record)
            if isinstance(outcome, Fitted):
                checkpoints.keep_only_best()
        self.on_fold(fold, record)

    def _job(self, fold: Fold) -> Job:
        return Job(seed_of(fold.key), *fold.partition, self.folder.checkpoints(fold.key))

    @cached_property
    def _scores(self) -> np.ndarray:
        return np.array([trial.score for trial in self.corpus.trials], float)

    def _score_range(self, fold: Fold) -> tuple[float, float] | None:
        """The scores that the fold's model sees as 0 and 100. No test label has a say in them."""
        if isinstance(model := self.models[fold.model], Classical) and not model.scales_scores:
            return None
        if not self.fits_score_range:
            return self.corpus.score_range
        known = self._scores[join(*(fold.parent or fold).partition[:2]).trial]
        return float(known.min()), float(known.max() if np.ptp(known) else known.max() + 1)

    def _with_start(self, fold: Fold) -> Job:
        """The fold's job, with its scores on its own scale and what it takes from its parent."""
        job, parent = self._job(fold), fold.parent
        if self.corpus.score_range:
            job = replace(job, metadata={"score": to_scale(self._scores, self._score_range(fold))})
        if parent is None:
            return job
        if isinstance(self.models[fold.model], Classical):  # It has no weights to fine-tune.
            return replace(job, train=join(*parent.partition[:2], job.train))
        if not self.folder.is_finished(parent.key):
            raise FoldFailed(f"it starts from the model of {parent.key}, which failed.")
        try:
            return replace(job, start=self.folder.checkpoints(parent.key).load_best())
        except Damaged as error:
            raise FoldFailed(
                f"it starts from the model of {parent.key}, which is damaged ({error}). Delete "
                f"folds/{parent.key}.json to fit that again."
            ) from error


def by_shape(folds: Sequence[Fold]) -> Iterator[list[Fold]]:
    """The runs of consecutive folds that share their compiled programs."""
    return (list(run) for _, run in groupby(folds, _shape))


def _shape(fold: Fold) -> tuple[str, float, bool]:
    return fold.model, fold.window_s, fold.parent is None
