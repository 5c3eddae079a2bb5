"""Whether a model scores on random labels. The test is over trials, since windows are not free."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.stats

from jaxeeg.evaluation.records import Record, tasks_of

ALPHA = 0.01


class Verdict(NamedTuple):
    """Accuracies from 0 to 1, or mean absolute errors. Every trial counts once.

    Attributes:
        chance: What guesses with the model's own leanings would give; or the best constant.
        bound: The best that the figure might truly be, with 95% confidence.
        p: One-sided, that the figure is better than chance.
    """

    n_trials: int
    figure: float
    chance: float
    bound: float
    p: float

    @property
    def leaks(self) -> bool:
        return self.p < ALPHA


def verdict(
    records: Iterable[Record], task: str, together: Mapping[str, Mapping[str, str]]
) -> Verdict | None:
    """From one setting's folds on random labels. None with under two trials to go by."""
    predictions, targets = defaultdict(list), {}
    for record in records:
        own = tasks_of(record)[task]
        for subject, tested in record["subjects"].items():
            groups, columns = together.get(subject, {}), ("trial", f"{own}target", f"{own}scores")
            for trial, target, scores in zip(*map(tested.get, columns), strict=True):
                unit = subject, groups.get(trial, trial)
                predictions[unit].append(scores)
                targets[unit] = target
    if (n := len(targets)) < 2:
        return None
    y, scores = np.array(list(targets.values())), list(map(np.array, predictions.values()))
    if task == "score":
        figures = np.array(
            [np.abs(own - target).mean() for own, target in zip(scores, y, strict=True)]
        )
        chances, sign = np.abs(y - np.median(y)), -1
    else:
        figures, chances = _accuracies(scores, y, np.array([subject for subject, _ in targets]))
        sign = 1
    gains = sign * (figures - chances)
    error = gains.std(ddof=1) / np.sqrt(n)
    p = scipy.stats.t.sf(gains.mean() / max(error, 1e-9 * (chances.mean() or 1)), n - 1)
    bound = figures.mean() + sign * scipy.stats.t.ppf(0.95, n - 1) * error
    bound = max(bound, 0) if task == "score" else min(bound, 1)
    return Verdict(n, *map(float, (figures.mean(), chances.mean(), bound, p)))


def _accuracies(
    scores: list[np.ndarray], y: np.ndarray, subjects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's, and its chance. Favouring a subject's commonest class is no leak."""
    votes = np.array([np.eye(own.shape[1])[own.argmax(1)].mean(0) for own in scores])
    chances = np.full(len(y), votes.mean(0)[y].mean())
    for subject in np.unique(subjects):
        if len(set(y[own := subjects == subject])) > 1:
            chances[own] = votes[own].mean(0)[y[own]].mean()
    return votes[np.arange(len(y)), y], chances
