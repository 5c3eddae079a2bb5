"""Mean accuracies, as the run's last words."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import mean, stdev

from rich import box
from rich.table import Table

from jaxeeg.evaluation.plan import Fold
from jaxeeg.evaluation.run_folder import RunFolder
from jaxeeg.evaluation.splits import LEAKY


@dataclass
class _Cell:
    n_folds: int = 0
    n_finished: int = 0
    by_subject: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def __str__(self) -> str:
        means = [100 * mean(accuracies) for accuracies in self.by_subject.values()]
        text = f"{mean(means):.1f}" if means else "-"
        if len(means) > 1:
            text += f" +/- {stdev(means):.1f}"
        if self.n_finished < self.n_folds:
            text += f" ({self.n_finished} of {self.n_folds} folds)"
        return text


class Summary:
    """The state of every fold in a run folder, whichever process fitted it.

    Attributes:
        failures: Each failed fold's message, by key.
    """

    def __init__(self, folds: Sequence[Fold], folder: RunFolder) -> None:
        self.failures: dict[str, str] = {}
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
                cell.by_subject[subject].append(tested["metrics"]["accuracy"])

    def table(self, title: str, published: Callable[[str, float], float | None]) -> Table:
        """Per cent correct, over folds and then subjects; beside it any ``published`` figure."""
        splits = list(next(iter(self._cells.values())))
        papers = {row: published(*row) for row in self._cells}
        has_paper = any(figure is not None for figure in papers.values())
        table = Table("model", "window", title=title, box=box.SIMPLE_HEAD, min_width=len(title))
        for split in splits:
            table.add_column(f"{split} split{' (leaks)' * (split in LEAKY)}", justify="right")
        if has_paper:
            table.add_column("paper (leaks)", justify="right")
        for (model, window_s), cells in self._cells.items():
            row = [model, f"{window_s:g} s", *(str(cells[split]) for split in splits)]
            if has_paper:
                figure = papers[model, window_s]
                row.append("-" if figure is None else f"{figure:.1f}")
            table.add_row(*row)
        return table
