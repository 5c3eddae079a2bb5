"""Random targets for whole trials, which nothing in the EEG can predict but the trial itself.

A plain shuffle of few trials would often resemble the true labels, and real decoding would then
look like a leak. So each true class is dealt evenly over the new ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxeeg.data.corpus import Corpus
from jaxeeg.data.recording import Trial

Together = dict[str, dict[str, dict[str, str]]]
"""By task and subject: the group of each trial that was relabelled together with others."""


def relabelled(corpus: Corpus, seed: int) -> tuple[Corpus, Together]:
    rng, trials = np.random.default_rng(seed), list(corpus.trials)
    together: Together = {}
    for task in (task for task in ("label", "relative", "score") if task in corpus.names):
        units = _units(corpus.trials, task)
        firsts = [corpus.trials[unit[0]] for unit in units]
        subjects, truth = (np.array([getattr(t, n) for t in firsts]) for n in ("subject", task))
        if task == "score":
            donors = (firsts[i] for i in _donors(truth, subjects, rng))
            changes = [{"score": donor.score, "label": donor.label} for donor in donors]
        else:
            changes = [{task: new} for new in _deal(truth, subjects, len(corpus.names[task]), rng)]
        groups = together[task] = {}
        for unit, change in zip(units, changes, strict=True):
            for i in unit:
                trials[i] = trial = replace(trials[i], **change)  # type: ignore[arg-type]
                if len(unit) > 1:
                    groups.setdefault(trial.subject, {})[trial.name] = trial.group
    return replace(corpus, trials=tuple(trials)), together


def _units(trials: Sequence[Trial], task: str) -> list[list[int]]:
    """A group whose trials all have one target stays whole, as it would give itself away too."""
    groups = defaultdict(list)
    for index, trial in enumerate(trials):
        groups[trial.subject, trial.group].append(index)
    units = []
    for group in groups.values():
        is_uniform = len({getattr(trials[i], task) for i in group}) == 1
        units += [group] if is_uniform else [[i] for i in group]
    return units


def _deal(
    truth: np.ndarray, subjects: np.ndarray, n_classes: int, rng: np.random.Generator
) -> list[int]:
    """Each subject starts one class further on, for those who have one trial of each."""
    shuffled = rng.permutation(len(truth))
    order = shuffled[np.argsort(truth[shuffled], kind="stable")]
    classes, dealt = rng.permutation(n_classes), np.zeros(len(truth), int)
    for turn, subject in enumerate(dict.fromkeys(subjects[order])):
        own = order[subjects[order] == subject]
        dealt[own] = classes[(turn + np.arange(len(own))) % n_classes]
    return dealt.tolist()


def _donors(scores: np.ndarray, subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whose score each unit takes. The lower and the upper half are dealt like two classes."""
    shuffled = rng.permutation(len(scores))
    halves = np.array_split(shuffled[np.argsort(scores[shuffled], kind="stable")], 2)
    is_high = np.isin(np.arange(len(scores)), halves[1])
    dealt, donors = np.array(_deal(is_high, subjects, 2, rng)), np.zeros(len(scores), int)
    for index, half in enumerate(halves):
        donors[dealt == index] = np.resize(rng.permutation(half), (dealt == index).sum())
    return donors
