"""What a finished fold leaves behind, and the two CSV tables that are built from it."""

import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.data.corpus import Corpus
from jaxeeg.errors import FoldFailed
from jaxeeg.evaluation.metrics import classification_metrics, regression_metrics
from jaxeeg.evaluation.plan import Fold
from jaxeeg.files import write_csv
from jaxeeg.models.heads import Head, by_head, prefix
from jaxeeg.signal.scores import from_scale
from jaxeeg.training.job import Fitted

Record = dict[str, Any]
"""A fold's identity and either its ``error`` or its ``history``, times, ``tasks`` and ``subjects``.

A subject has the ``target`` and ``scores`` of the first task, the model's own. Those of any other,
like its metrics, have its name in front.
"""

_KEY_COLUMNS = ["model", "split", "window_s", "subject", "fold", "seed"]
RESULT_COLUMNS = ["dataset", *_KEY_COLUMNS, "n_test", "metric", "value"]


def _identity(fold: Fold) -> Record:
    return {
        "model": fold.model,
        "split": fold.split,
        "window_s": fold.window_s,
        "fold": fold.index,
        "seed": fold.seed,
    }


def failure(fold: Fold, error: FoldFailed) -> Record:
    """The record of a failed fold, with the traceback of any exception behind the failure."""
    record = {**_identity(fold), "error": str(error)}
    if error.__cause__ is not None:
        record["traceback"] = "".join(traceback.format_exception(error.__cause__))
    return record


def success(
    fold: Fold,
    fitted: Fitted,
    heads: Sequence[Head],
    corpus: Corpus,
    score_range: tuple[float, float] | None,
) -> Record:
    """Metrics and predictions for each subject that the fold tested.

    Args:
        score_range: The scores that the fitted model gives as 0 and 100.
    """
    test = fold.partition.test
    trials = [corpus.trials[i] for i in test.trial]
    subjects = {}
    for subject in dict.fromkeys(trial.subject for trial in trials):
        rows = [row for row, trial in enumerate(trials) if trial.subject == subject]
        tested: dict[str, Any] = {
            "metrics": {},
            "trial": [trials[row].name for row in rows],
            "start_s": (test.start[rows] / corpus.sfreq).tolist(),
        }
        for head, outputs in by_head(heads, fitted.logits[rows]):
            targets, scores = corpus.metadata[head.target][test.trial[rows]], head.scores(outputs)
            measure = classification_metrics
            if head.target == "score":
                targets = np.array([trials[row].score for row in rows], float)
                scores, measure = from_scale(scores, score_range), regression_metrics
            start = prefix(heads, head)
            tested["metrics"] |= {start + k: v for k, v in measure(targets, scores).items()}
            tested |= {f"{start}target": targets.tolist(), f"{start}scores": scores.tolist()}
        subjects[subject] = tested
    return {
        **_identity(fold),
        "history": fitted.history,
        "train_s": fitted.train_s,
        "test_s": fitted.test_s,
        "tasks": [head.target for head in heads],
        "subjects": subjects,
    }


def tasks_of(record: Record) -> dict[str, str]:
    """Each task, and what the names of its entries start with."""
    first, *others = record.get("tasks", ["label"])
    return {first: "", **{task: f"{task}_" for task in others}}


def _tested(records: Iterable[Record]) -> Iterator[tuple[list[Any], Record, dict[str, Any]]]:
    for r in records:
        for subject, tested in r.get("subjects", {}).items():
            window_s = int(r["window_s"]) if r["window_s"] % 1 == 0 else r["window_s"]
            yield [r["model"], r["split"], window_s, subject, r["fold"], r["seed"]], r, tested


def result_rows(records: Iterable[Record], dataset: str) -> Iterator[list[Any]]:
    for key, _, tested in _tested(records):
        for item in tested["metrics"].items():
            yield [dataset, *key, len(tested["target"]), *item]


def write_results(path: Path, records: Iterable[Record], dataset: str) -> None:
    write_csv(path, RESULT_COLUMNS, result_rows(records, dataset))


def write_predictions(
    path: Path, records: Iterable[Record], classes: Mapping[str, Sequence[str]]
) -> None:
    """Write ``predictions.csv``, given the ``classes`` of the tasks ``label`` and ``relative``."""
    header = [*_KEY_COLUMNS, "trial", "start_s", "target", "prediction"]
    header += [f"score_{name}" for name in classes["label"]]
    if classes["relative"]:
        header += [f"relative_score_{name}" for name in classes["relative"]]
        header += ["relative_target", "relative_prediction"]

    def cells(task: str, target: Any, scores: list[float]) -> dict[str, Any]:
        if task == "score":
            return {"target": target, "prediction": float(f"{scores[0]:.7g}")}
        names, start = classes[task], "" if task == "label" else f"{task}_"
        outcome = {"target": names[target], "prediction": names[scores.index(max(scores))]}
        by_class = {f"score_{name}": f"{s:.6f}" for name, s in zip(names, scores, strict=True)}
        return outcome | {start + name: cell for name, cell in (outcome | by_class).items()}

    def rows() -> Iterator[list[Any]]:
        for key, record, tested in _tested(records):
            # Last comes the model's own task, so that it is the one under target and prediction.
            tasks = list(tasks_of(record).items())[::-1]
            for i, window in enumerate(zip(tested["trial"], tested["start_s"], strict=True)):
                row = dict(zip(header, [*key, *window], strict=False))
                for task, start in tasks:
                    row |= cells(task, tested[f"{start}target"][i], tested[f"{start}scores"][i])
                yield [row.get(name, "") for name in header]

    write_csv(path, header, rows())
