"""What a finished fold leaves behind, and the two CSV tables that are built from it."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jaxeeg.data.corpus import Corpus
from jaxeeg.evaluation.metrics import classification_metrics
from jaxeeg.evaluation.plan import Fold
from jaxeeg.files import write_csv
from jaxeeg.training.job import Fitted

Record = dict[str, Any]
"""A fold's identity and either its ``error`` or its ``history``, times and ``subjects``."""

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
    times = {"train_s": fitted.train_s, "test_s": fitted.test_s}
    return {**_identity(fold), "history": fitted.history, **times, "subjects": subjects}


def _tested(records: Iterable[Record]) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    for r in records:
        for subject, tested in r.get("subjects", {}).items():
            yield (
                [r["model"], r["split"], f"{r['window_s']:g}", subject, r["fold"], r["seed"]],
                tested,
            )


def write_results(path: Path, records: Iterable[Record], dataset: str) -> None:
    rows = (
        [dataset, *key, len(tested["target"]), *item]
        for key, tested in _tested(records)
        for item in tested["metrics"].items()
    )
    write_csv(path, ["dataset", *_KEY_COLUMNS, "n_test", "metric", "value"], rows)


def write_predictions(path: Path, records: Iterable[Record], classes: Sequence[str]) -> None:
    def rows() -> Iterator[list[Any]]:
        for key, tested in _tested(records):
            columns = (tested[name] for name in ("trial", "start_s", "target", "scores"))
            for trial, start_s, target, scores in zip(*columns, strict=True):
                labels = classes[target], classes[scores.index(max(scores))]
                yield [*key, trial, start_s, *labels, *(f"{s:.6f}" for s in scores)]

    window = "trial", "start_s", "target", "prediction"
    write_csv(path, [*_KEY_COLUMNS, *window, *(f"score_{name}" for name in classes)], rows())
