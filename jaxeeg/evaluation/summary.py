"""The tables of mean scores that a run prints at its end."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import mean, stdev

from rich import box
from rich.table import Table

from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.signal.windows import WHOLE

ALIGNED = (
    "Aligned: each subject's signal was whitened by all of their own unlabelled data, so these "
    "results used the test subject's unlabelled data."
)
METRIC_TITLES = {
    "accuracy": "Accuracy (%)",
    "balanced_accuracy": "Balanced accuracy (%)",
    "f1": "Macro F1 (%)",
    "auc": "AUC (%)",
    "mae": "Mean absolute error",
}

Published = Callable[[str, float, str], float | None]
"""A paper's figure, if it has one for this model, window and split."""


@dataclass
class _Cell:
    n_folds: int = 0
    finished: list[dict[str, dict[str, float]]] = field(default_factory=list)
    """For each fold, each subject's metrics."""

    def text(self, metric: str) -> str:
        """The mean and deviation: of a share in per cent over subjects, of an error over folds."""
        is_error = metric == "mae"
        by_unit = defaultdict(list)
        for index, fold in enumerate(self.finished):
            for subject, metrics in fold.items():
                if metric in metrics:
                    by_unit[index if is_error else subject].append(metrics[metric])
        means = [mean(values) * (1 if is_error else 100) for values in by_unit.values()]
        digits = decimals(mean(means)) if means and is_error else 1
        text = f"{mean(means):.{digits}f}" if means else "-"
        if len(means) > 1:
            text += f" +/- {stdev(means):.{digits}f}"
        if len(self.finished) < self.n_folds:
            text += f" ({len(self.finished)} of {self.n_folds} folds)"
        return text


def decimals(error: float) -> int:
    """The decimals that show three digits of an error, whatever the scores' scale."""
    return max(1, 2 - math.floor(math.log10(error))) if error > 0 else 1


def leaky_splits(folds: Sequence[Fold]) -> list[str]:
    return list(dict.fromkeys(fold.split for fold in folds if fold.leaks))


class Summary:
    """The state of every fold in a run folder, whichever process fitted it.

    Attributes:
        failures: Each failed fold's message, by key.
    """

    def __init__(self, folds: Sequence[Fold], folder: RunFolder) -> None:
        self.failures: dict[str, str] = {}
        self._leaky = leaky_splits(folds)
        self._cells: dict[tuple[str, float], dict[str, _Cell]] = defaultdict(
            lambda: defaultdict(_Cell)
        )
        self.n_unfinished = 0
        for fold in folds:
            record = folder.read(fold.key) or {}
            cell = self._cells[fold.model, fold.window_s][fold.split]
            cell.n_folds += 1
            self.n_unfinished += not record
            if "error" in record:
                self.failures[fold.key] = record["error"]
            if "subjects" in record:
                cell.finished.append(
                    {s: tested["metrics"] for s, tested in record["subjects"].items()}
                )

    def table(
        self, title: str, metrics: Mapping[str, str], published: Published | None = None
    ) -> Table:
        """The named models, each with its metric; beside it any ``published`` figure."""
        rows = [row for row in self._cells if row[0] in metrics]
        columns = {"model": [model for model, _ in rows]}
        columns["window"] = ["whole" if s == WHOLE else f"{s:g} s" for _, s in rows]
        for split in next(iter(self._cells.values())):
            mark = " (leaks)" * (split in self._leaky)
            texts = [self._cells[row][split].text(metrics[row[0]]) for row in rows]
            columns[f"{split} split{mark}"] = texts
            figures = [published(*row, split) for row in rows] if published else []
            if any(figures):
                columns[f"paper, {split}{mark}"] = [f"{f:.1f}" if f else "-" for f in figures]
        table = Table(title=title, box=box.SIMPLE_HEAD, min_width=len(title))
        for i, name in enumerate(columns):
            table.add_column(name, justify="left" if i < 2 else "right", overflow="fold")
        for row in zip(*columns.values(), strict=True):
            table.add_row(*row)
        return table
