"""What a finished fold leaves behind, and the two CSV tables that are built from it."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jaxeeg.data.corpus import Corpus
from jaxeeg.evaluation.metrics import classification_metrics
from jaxeeg.evaluation.plan import Fold
from jaxeeg.files import atomic_text
from jaxeeg.training.job import Fitted

Record = dict[str, Any]
"""A fold's identity and either its ``error`` or its ``history`` and ``subjects``, as JSON."""

_KEY_COLUMNS = ["model", "split", "window_s", "subject", "fold", "seed"]


def _identity(fold: Fold) -> Record:
    return {
        "model": fold.model,
        "split": fold.split,
        "window_s": fold.window_s,
        "fold": fold.index,
        "seed": fold.seed,
    }


def failure(fold: Fold, message: str) -> Record:
    return {**_identity(fold), "error": message}


def success(fold: Fold, fitted: Fitted, corpus: Corpus) -> Record:
    """Metrics and predictions for each subject that the fold tested."""
    test = fold.partition.test
    scores = softmax(fitted.logits.astype(np.float64), axis=1)
    trials = [corpus.trials[i] for i in test.trial]
    subjects = {}
    for subject in dict.fromkeys(trial.subject for trial in trials):
        rows = [row for row, trial in enumerate(trials) if trial.subject == subject]
        subjects[subject] = {
            "metrics": classification_metrics(test.target[rows], scores[rows]),
            "trial": [trials[row].name for row in rows],
            "start_s": (test.start[rows] / corpus.sfreq).tolist(),
            "target": test.target[rows].tolist(),
            "scores": scores[rows].tolist(),
        }
    return {**_identity(fold), "history": fitted.history, "subjects": subjects}


def _tested(records: Iterable[Record]) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    for r in records:
        for subject, tested in r.get("subjects", {}).items():
            yield (
                [r["model"], r["split"], f"{r['window_s']:g}", subject, r["fold"], r["seed"]],
                tested,
            )


def write_results(path: Path, records: Iterable[Record], dataset: str) -> None:
    with atomic_text(path) as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["dataset", *_KEY_COLUMNS, "n_test", "metric", "value"])
        for key, tested in _tested(records):
            n_test = len(tested["target"])
            table.writerows([dataset, *key, n_test, *item] for item in tested["metrics"].items())


def write_predictions(path: Path, records: Iterable[Record], classes: Sequence[str]) -> None:
    with atomic_text(path) as file:
        table = csv.writer(file, lineterminator="\n")
        score_columns = [f"score_{name}" for name in classes]
        table.writerow([*_KEY_COLUMNS, "trial", "start_s", "target", "prediction", *score_columns])
        for key, tested in _tested(records):
            columns = (tested[name] for name in ("trial", "start_s", "target", "scores"))
            for trial, start_s, target, scores in zip(*columns, strict=True):
                labels = classes[target], classes[scores.index(max(scores))]
                table.writerow([*key, trial, start_s, *labels, *(f"{s:.6f}" for s in scores)])
