"""A sweep's folds: every model, window, split, seed and subject."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxeeg.data.corpus import Corpus
from jaxeeg.errors import InputError
from jaxeeg.evaluation.splits import DEALT, Partition, partitions
from jaxeeg.evaluation.time_splits import IN_TIME, partitions_in_time
from jaxeeg.files import safe_name, seed_of
from jaxeeg.signal.windows import WHOLE, Windows, centre, cut

SPLITS = (*DEALT, *IN_TIME)


@dataclass(frozen=True, eq=False)
class Fold:
    """One fit.

    Attributes:
        scope: Its subject, or None when it spans subjects.
        leaks: A model could score well by recognising the trial.
        parent: The fold whose model it adapts to its subject.
    """

    model: str
    window_s: float
    split: str
    seed: int
    scope: str | None
    index: int
    partition: Partition
    leaks: bool
    parent: "Fold | None" = None

    @property
    def key(self) -> str:
        """Its name in the run folder, and the source of its randomness."""
        scope = "pooled" if self.scope is None else safe_name(self.scope)
        return (
            f"{self.model}-{self.window_s:g}s-{self.split}-{scope}-seed{self.seed}-fold{self.index}"
        )


@dataclass(frozen=True)
class Design:
    """What to sweep.

    Attributes:
        seeds: Each model's, by its name.
        splits: ``adaptive`` must come after ``subject``.
        n_folds: With None, ``usual_folds``, or one for each story or subject.
        centred: Take one window from each trial, around its middle.
        overlap: The share of a window that the next one starts with.
        validate: Set windows aside to select an epoch. Otherwise the last epoch is tested.
    """

    seeds: Mapping[str, Sequence[int]]
    windows_s: Sequence[float]
    splits: Sequence[str]
    pooled: bool = False
    n_folds: int | None = None
    overlap: float = 0
    validate: bool = True
    usual_folds: int = 5
    centred: bool = False


def n_samples(window_s: float, sfreq: float) -> int:
    return round(window_s * sfreq)


def plan(design: Design, corpus: Corpus) -> list[Fold]:
    """The folds, with those of one model and window together. Models share their partitions."""
    subjects = np.array([trial.subject for trial in corpus.trials])
    found = {w: list(_partitions(design, corpus, subjects, w)) for w in design.windows_s}
    folds = []
    for model, window_s in product(design.seeds, design.windows_s):
        holding_out: dict[tuple[str | None, int], Fold] = {}
        for split, seed, scope, index, partition, leaks in found[window_s]:
            if seed not in design.seeds[model]:
                continue
            parent = holding_out[scope, seed] if split == "adaptive" else None
            folds.append(Fold(model, window_s, split, seed, scope, index, partition, leaks, parent))
            if split == "subject":
                holding_out |= {(s, seed): folds[-1] for s in set(subjects[partition.test.trial])}
    return folds


def _partitions(
    design: Design, corpus: Corpus, subjects: np.ndarray, window_s: float
) -> Iterator[tuple[str, int, str | None, int, Partition, bool]]:
    windows = _cut(design, corpus, subjects, window_s)
    seeds = dict.fromkeys(seed for own in design.seeds.values() for seed in own)
    _, groups = np.unique([(t.subject, t.group) for t in corpus.trials], False, True, axis=0)
    for split in design.splits:
        is_pooled = split == "subject" or (design.pooled and split != "adaptive")
        scopes: list[str | None] = [None] if is_pooled else list(corpus.folders)
        for scope, seed in product(scopes, seeds):
            own = windows if scope is None else windows.take(subjects[windows.trial] == scope)
            if split in IN_TIME:
                n_times = n_samples(window_s, corpus.sfreq)
                parts = partitions_in_time(split, subjects, own, n_times, design.validate)
            else:
                dealing = seed_of(split, scope or "pooled", seed)
                parts = partitions(
                    split,
                    corpus.trials,
                    own,
                    design.n_folds,
                    dealing,
                    design.validate,
                    design.usual_folds,
                )
            for index, part in enumerate(parts):
                yield split, seed, scope, index, part, split == "window" or _leaks(part, groups)


def _leaks(partition: Partition, groups: np.ndarray) -> bool:
    """Whether most test windows are from trials, or runs, that the fit has seen part of."""
    train, validation, test = (groups.ravel()[windows.trial] for windows in partition)
    return bool(np.isin(test, np.union1d(train, validation)).mean() > 0.5)


def _cut(design: Design, corpus: Corpus, subjects: np.ndarray, window_s: float) -> Windows:
    n_times = n_samples(window_s, corpus.sfreq)
    labels = np.array([trial.label for trial in corpus.trials])
    for subject in corpus.folders:
        longest = corpus.lengths[subjects == subject].max()
        if longest < n_times:
            raise InputError(
                f"--window {window_s:g} is too long: {subject}'s longest trial lasts "
                f"{longest / corpus.sfreq:g} s. Use a shorter window"
                + (", or a larger --simulation.seconds." if corpus.simulated else ".")
            )
        present = labels[(subjects == subject) & (corpus.lengths >= n_times)]
        if absent := [name for label, name in enumerate(corpus.classes) if label not in present]:
            raise InputError(
                f"{subject} has no {window_s:g} s window of the class {absent[0]!r}, so there is "
                "nothing to tell apart. Leave the subject out with --subjects."
            )
    if design.centred or window_s == WHOLE:
        return centre(corpus.lengths, labels, n_times)
    return cut(corpus.lengths, labels, n_times, max(round(n_times * (1 - design.overlap)), 1))
