"""A sweep's folds: every model, window, split, seed and subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from jaxeeg.data.corpus import Corpus
from jaxeeg.errors import InputError
from jaxeeg.evaluation.splits import LEAKY, Partition, partitions
from jaxeeg.files import seed_of
from jaxeeg.signal.windows import Windows, cut

POOLED = "pooled"


@dataclass(frozen=True, eq=False)
class Fold:
    """One fit. ``scope`` is its subject, or `POOLED` when it spans subjects."""

    model: str
    window_s: float
    split: str
    seed: int
    scope: str
    index: int
    partition: Partition

    @property
    def leaks(self) -> bool:
        return self.split in LEAKY

    @property
    def key(self) -> str:
        """Its name in the run folder, and the source of its randomness."""
        return (
            f"{self.model}-{self.window_s:g}s-{self.split}-{self.scope}"
            f"-seed{self.seed}-fold{self.index}"
        )


@dataclass(frozen=True)
class Design:
    """What to sweep. With ``n_folds`` None, each split has its default."""

    models: Sequence[str]
    windows_s: Sequence[float]
    splits: Sequence[str]
    seeds: Sequence[int]
    pooled: bool = False
    n_folds: int | None = None


def n_samples(window_s: float, sfreq: float) -> int:
    return round(window_s * sfreq)


def plan(design: Design, corpus: Corpus) -> list[Fold]:
    """The folds, with those of one model and window together. Models share their partitions."""
    subjects = np.array([trial.subject for trial in corpus.trials])
    found: dict[float, list[tuple[str, int, str, int, Partition]]] = {}
    for window_s in design.windows_s:
        windows = _cut(corpus, subjects, window_s)
        found[window_s] = []
        for split in design.splits:
            scopes = [POOLED] if design.pooled or split == "subject" else list(corpus.folders)
            for scope, seed in product(scopes, design.seeds):
                own = windows if scope == POOLED else windows.take(subjects[windows.trial] == scope)
                parts = partitions(
                    split, corpus.trials, own, design.n_folds, seed_of(split, scope, seed)
                )
                found[window_s] += [(split, seed, scope, i, part) for i, part in enumerate(parts)]
    return [
        Fold(model, window_s, *rest)
        for model, window_s in product(design.models, design.windows_s)
        for rest in found[window_s]
    ]


def _cut(corpus: Corpus, subjects: np.ndarray, window_s: float) -> Windows:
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
    return cut(corpus.lengths, labels, n_times)
