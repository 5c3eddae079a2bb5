"""A run whose folds are all settled, with its data and models at hand."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from rich.console import RenderableType

from jaxeeg.data.corpus import Corpus
from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.records import Record
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.models.base import Classical, Network
from jaxeeg.report.results import Results
from jaxeeg.signal.preparation import Preparation


class CompletedRun(Results):
    """A run's `Results`, together with the data, models and folds that gave them."""

    def __init__(
        self,
        folder: RunFolder,
        corpus: Corpus,
        preparation: Preparation,
        models: Mapping[str, Network | Classical],
        folds: Sequence[Fold],
    ) -> None:
        super().__init__(folder)
        self.corpus, self.preparation, self.models, self.folds = corpus, preparation, models, folds

    def results(self, folds: Iterable[Fold] | None = None) -> Iterator[tuple[Fold, Record]]:
        """Yield each of ``folds`` (by default, all) that has not failed, with its record."""
        for fold in self.folds if folds is None else folds:
            if "subjects" in (record := self.settled.get(fold.key, {})):
                yield fold, record

    def seen_in(self, fold: Fold) -> Corpus:
        """The corpus as the fold's model saw it: aligned, if the run aligns."""
        return self.corpus.aligned_for(self.models[fold.model].extra_inputs, fold.window_s)


Analysis = Callable[[CompletedRun], RenderableType | None]
"""Saves its tables and figures, and returns what to show on screen."""
