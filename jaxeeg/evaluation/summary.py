"""Mean scores, as the run's last words."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import mean, stdev

from rich import box
from rich.table import Table

from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder

Published = Callable[[str, float, str], float | None]
"""A paper's figure in per cent, if it has one for this model, window and split."""


@dataclass
class _Cell:
    n_folds: int = 0
    n_finished: int = 0
    by_subject: dict[str, list[dict[str, float]]] = field(default_factory=lambda: defaultdict(list))

    def text(self, metric: str) -> str:
        values = ([m[metric] for m in folds if metric in m] for folds in self.by_subject.values())
        means = [100 * mean(own) for own in values if own]
        text = f"{mean(means):.1f}" if means else "-"
        if len(means) > 1:
            text += f" +/- {stdev(means):.1f}"
        if self.n_finished < self.n_folds:
            text += f" ({self.n_finished} of {self.n_folds} folds)"
        return text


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
            cell.n_finished += "subjects" in record
            self.n_unfinished += not record
            if "error" in record:
                self.failures[fold.key] = record["error"]
            for subject, tested in record.get("subjects", {}).items():
                cell.by_subject[subject].append(tested["metrics"])

    def table(self, title: str, metric: str, published: Published | None = None) -> Table:
        """In per cent, over folds and then subjects; beside it any ``published`` figure."""
        columns = {"model": [model for model, _ in self._cells]}
        columns["window"] = [f"{window_s:g} s" for _, window_s in self._cells]
        for split in next(iter(self._cells.values())):
            mark = " (leaks)" * (split in self._leaky)
            columns[f"{split} split{mark}"] = [c[split].text(metric) for c in self._cells.values()]
            figures = [published(*row, split) for row in self._cells] if published else []
            if any(figures):
                columns[f"paper, {split}{mark}"] = [f"{f:.1f}" if f else "-" for f in figures]
        table = Table(title=title, box=box.SIMPLE_HEAD, min_width=len(title))
        for i, name in enumerate(columns):
            table.add_column(name, justify="left" if i < 2 else "right", overflow="fold")
        for row in zip(*columns.values(), strict=True):
            table.add_row(*row)
        return table
