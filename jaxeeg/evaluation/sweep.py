"""Fitting a list of folds into a run folder."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby, islice

from jaxeeg.data.corpus import Corpus
from jaxeeg.decoder.spec import DecoderSpec
from jaxeeg.errors import FoldFailed, InputError
from jaxeeg.evaluation import records
from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.files import seed_of
from jaxeeg.models.base import Classical, Network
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


@dataclass
class Sweep:
    """Fits a run's folds, of which one process may be asked for only some.

    Attributes:
        folds: All folds of the run.
        recipe_for: Gives a model's recipe at a window, or None for a classical model.
        decoder_spec: Gives, for a model and window, what makes each fold's best model a decoder.
        on_fold: Called for each fold that is settled, with its new record. None means that it was
            finished already, or is with another process.
    """

    folds: Sequence[Fold]
    models: Mapping[str, Network | Classical]
    recipe_for: Callable[[str, float], Recipe | None]
    corpus: Corpus
    folder: RunFolder
    hardware: Hardware
    loop: LoopContext
    decoder_spec: Callable[[str, float], DecoderSpec] | None
    profile: bool = False
    on_fold: Callable[[Fold, records.Record | None], None] = lambda fold, record: None
    _tables_due: float = 0

    def run(self, mine: Sequence[Fold]) -> None:
        """Fit those of ``mine`` that are not finished, and that no other process is fitting."""
        for folds in _by_shape(mine):
            self._run_same_shape(folds)

    def forecast(self, mine: Sequence[Fold], timed: bool) -> Iterator[tuple[list[Fold], Forecast]]:
        """What fitting ``mine`` would take, for each model and window. It writes nothing."""
        for folds in _by_shape(mine):
            yield folds, self._trainer(folds).forecast(list(map(self._job, folds)), timed)

    def write_tables(self) -> None:
        start = time.monotonic()
        self.folder.write_tables([fold.key for fold in self.folds])
        self._tables_due = start + (time.monotonic() - start) / _TABLES_SHARE

    def _run_same_shape(self, folds: Sequence[Fold]) -> None:
        trainer, waiting = self._trainer(folds), iter(folds)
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
            if time.monotonic() > self._tables_due:
                self.write_tables()

    def _trainer(self, folds: Sequence[Fold]) -> Trainer:
        first = folds[0]
        trace_to = self.folder.path / "profile" / f"{first.model}-{first.window_s:g}s"
        recipe = self.recipe_for(first.model, first.window_s)
        return trainer_for(
            self.models[first.model],
            n_samples(first.window_s, self.corpus.sfreq),
            recipe.adapting() if recipe and first.parent else recipe,
            [self._job(fold) for fold in folds],
            self.corpus.aligned_for(self.models[first.model].extra_inputs, first.window_s),
            self.hardware,
            self.loop,
            trace_to if self.profile and not first.parent else None,
        )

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
                model = self.models[fold.model]
                record = records.success(fold, outcome, model.predicts, self.corpus)
                is_penalised = isinstance(model, Network) and model.penalty
                if is_penalised and is_constant(model.heads, outcome.logits, tolerance=1e-5):
                    log.warning(
                        "%s gives every window the same scores: it found nothing in the EEG that "
                        "outweighs its L1-L2 penalty.",
                        fold.key,
                    )
                if isinstance(model, Network) or model.is_storable:
                    checkpoints.save_best(outcome.variables, {"fold": fold.key})
                    if self.decoder_spec:
                        self.decoder_spec(fold.model, fold.window_s).write(checkpoints.folder)
            self.folder.write(fold.key, record)
            if isinstance(outcome, Fitted):
                checkpoints.keep_only_best()
        self.on_fold(fold, record)

    def _job(self, fold: Fold) -> Job:
        return Job(seed_of(fold.key), *fold.partition, self.folder.checkpoints(fold.key))

    def _with_start(self, fold: Fold) -> Job:
        """The job, with what it takes over from its parent."""
        job, parent = self._job(fold), fold.parent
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


def _by_shape(folds: Sequence[Fold]) -> Iterator[list[Fold]]:
    """The runs of folds that share their compiled programs."""
    runs = groupby(folds, lambda fold: (fold.model, fold.window_s, fold.parent is None))
    return (list(run) for _, run in runs)
