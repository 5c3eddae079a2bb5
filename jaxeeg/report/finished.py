"""A run whose folds are all settled, and where its analyses go."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from rich.console import RenderableType

from jaxeeg.data.corpus import Corpus
from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.records import Record, tasks_of
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.summary import leaky_splits
from jaxeeg.files import atomic_path, lock_for, write_csv
from jaxeeg.models.base import Classical, Network
from jaxeeg.signal.preparation import Preparation

_STYLE: Any = {"text.parse_math": False, "font.size": 9, "svg.hashsalt": "jaxeeg"}
"""A dollar sign in a user's label is a dollar sign."""


class Setting(NamedTuple):
    model: str
    task: str
    window_s: float
    split: str

    def cells(self) -> list[str]:
        return [self.model, self.split, f"{self.window_s:g}"]


@dataclass(frozen=True)
class Finished:
    """``dataset`` is the name that the tables give it, which says whether it is simulated."""

    dataset: str
    corpus: Corpus
    preparation: Preparation
    models: Mapping[str, Network | Classical]
    folds: Sequence[Fold]
    folder: RunFolder

    @property
    def out(self) -> Path:
        return self.folder.path / "analysis"

    def results(self, folds: Iterable[Fold] | None = None) -> Iterator[tuple[Fold, Record]]:
        """Of the ``folds``, or of all, those that have not failed."""
        for fold in self.folds if folds is None else folds:
            if "subjects" in (record := self.folder.read(fold.key) or {}):
                yield fold, record

    def predictions(self) -> dict[Setting, tuple[np.ndarray, np.ndarray]]:
        """Targets and scores of the test windows, from all subjects, folds and seeds together."""
        parts = defaultdict(list)
        for fold, record in self.results():
            for task, own in tasks_of(record).items():
                for tested in record["subjects"].values():
                    setting = Setting(fold.model, task, fold.window_s, fold.split)
                    parts[setting].append((tested[f"{own}target"], tested[f"{own}scores"]))
        return {
            setting: (np.concatenate([p[0] for p in own]), np.concatenate([p[1] for p in own]))
            for setting, own in parts.items()
        }

    def setting_panels(self, settings: Iterable[Setting], inches: float) -> tuple[Figure, Any]:
        """A figure with a row for each split, and each setting's titled axes in it."""
        columns = list(dict.fromkeys(setting[:3] for setting in settings))
        splits = list(dict.fromkeys(fold.split for fold in self.folds))
        figure, axes = panels(len(splits), len(columns), inches)
        by_setting = {}
        for (split, (model, task, window_s)), ax in zip(
            product(splits, columns), axes.flat, strict=True
        ):
            of = ": relative location" * (task == "relative")
            ax.set_title(f"{model}{of}\n{window_s:g} s, {self.split_title(split)}")
            by_setting[Setting(model, task, window_s, split)] = ax
        return figure, by_setting

    def split_title(self, split: str) -> str:
        return f"{split} split{' (leaks)' * (split in leaky_splits(self.folds))}"

    def title(self, text: str) -> str:
        name = self.dataset.removesuffix("_simulated")
        return f"{text}, on {'SIMULATED ' * self.corpus.simulated}{name}"

    def save_table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        labelled = ([self.dataset, *row] for row in rows)
        write_csv(self.out / f"{name}.csv", ["dataset", *header], labelled)

    def save_figure(self, name: str, title: str, figure: Figure) -> None:
        figure.suptitle(self.title(title), wrap=True)
        for kind, metadata in (("png", None), ("svg", {"Date": None})):
            with atomic_path(self.out / f"{name}.{kind}") as partial:
                figure.savefig(partial, format=kind, dpi=130, metadata=metadata)


Analysis = Callable[[Finished], RenderableType | None]
"""Saves its tables and figures, and returns what to show on screen."""


def analyse(
    analyses: Sequence[Analysis], run: Finished, show: Callable[[RenderableType], None]
) -> None:
    with lock_for(run.out), mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        run.out.mkdir(exist_ok=True)
        for analysis in analyses:
            if (shown := analysis(run)) is not None:
                show(shown)


def panels(n_rows: int, n_columns: int, inches: float) -> tuple[Figure, Any]:
    """A figure that no window or global state knows of, and its (rows, columns) axes."""
    size = max(inches * n_columns + 0.8, 5), inches * n_rows + 0.6
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False)
