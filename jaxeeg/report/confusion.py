"""Confusion matrices, summed over subjects, folds and seeds."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from jaxeeg.report.finished import Finished, panels


def confusion_matrices(run: Finished) -> None:
    classes = run.corpus.classes
    counts: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros((len(classes),) * 2, int))
    for fold, record in run.results():
        for tested in record["subjects"].values():
            pairs = tested["target"], np.argmax(tested["scores"], 1)
            np.add.at(counts[fold.model, fold.window_s, fold.split], pairs, 1)
    if not counts:
        return
    rows = (
        [model, split, f"{window_s:g}", *names, count]
        for (model, window_s, split), matrix in counts.items()
        for names, count in zip(product(classes, classes), matrix.flat, strict=True)
    )
    run.save_table("confusion", ["model", "split", "window_s", "target", "prediction", "n"], rows)

    models = list(dict.fromkeys(key[:2] for key in counts))
    splits = list(dict.fromkeys(key[2] for key in counts))
    figure, axes = panels(len(splits), len(models), 2 + 0.3 * len(classes))
    for (split, (model, window_s)), ax in zip(product(splits, models), axes.flat, strict=True):
        _draw(ax, counts[model, window_s, split], classes)
        ax.set_title(f"{model}, {window_s:g} s\n{run.split_title(split)}")
    run.save_figure("confusion", "Test windows by class", figure)


def _draw(ax: Any, matrix: np.ndarray, classes: Sequence[str]) -> None:
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    ax.imshow(shares, vmin=0, vmax=1, cmap="Blues")
    for (row, column), count in np.ndenumerate(matrix):
        colour = "white" if shares[row, column] > 0.6 else "black"
        ax.text(column, row, str(count), ha="center", va="center", color=colour)
    labels = [name[:20] for name in classes]
    ax.set_xticks(range(len(classes)), labels, rotation=30, ha="right")
    ax.set_yticks(range(len(classes)), labels)
    ax.set(xlabel="prediction", ylabel="target")
