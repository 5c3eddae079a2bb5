"""t-SNE of what each network's last layer is given, for test windows (Zhang et al., Figure 5)."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from sklearn.manifold import TSNE

from jaxeeg.analysis.run import CompletedRun
from jaxeeg.evaluation.plan import Fold
from jaxeeg.models.base import Network, extra_inputs_of, for_device
from jaxeeg.report.plots.style import panels
from jaxeeg.signal.windows import Windows, n_samples
from jaxeeg.training.checkpoints import Damaged
from jaxeeg.training.source import Joined, metadata_of

log = logging.getLogger(__name__)

_N_SUBJECTS = 4
_MIN_WINDOWS, _MAX_WINDOWS = 4, 1000
_BATCH = 16


def embeddings(run: CompletedRun) -> None:
    """Save a t-SNE plot and table of each network's features, for the first few subjects.

    It uses the first seed and window length, and the split that holds out subjects if that was run.
    """
    folds = [fold for fold in run.folds if isinstance(run.models[fold.model], Network)]
    if not folds:
        return
    first = next((fold for fold in folds if fold.split == "subject"), folds[0])
    setting = first.split, first.seed, first.window_s
    folds = [fold for fold in folds if (fold.split, fold.seed, fold.window_s) == setting]
    models = list(dict.fromkeys(fold.model for fold in folds))
    subjects, classes = list(run.corpus.folders)[:_N_SUBJECTS], run.corpus.classes

    figure, axes = panels(len(subjects), len(models), 2.4)
    rows: list[list[Any]] = []
    for model, column in zip(models, axes.T, strict=True):
        for subject, ax in zip(subjects, column, strict=True):
            ax.set(title=f"{model}, {subject}", xticks=[], yticks=[])
        done = [fold for fold, _ in run.results(f for f in folds if f.model == model)]
        for subject, windows, points in _embedded(run, done, subjects):
            for label, name in enumerate(classes):
                x, y = points[windows.target == label].T
                column[subjects.index(subject)].scatter(x, y, s=8, label=name)
            for trial, start, label, point in zip(*windows, points.round(3), strict=True):
                where = run.corpus.trials[trial].name, start / run.corpus.sfreq
                rows.append([model, first.split, subject, *where, classes[label], *point])
    if rows:
        header = "model", "split", "subject", "trial", "start_s", "target", "x", "y"
        run.save_table("tsne", header, rows)
        drawn = next(ax for ax in axes.flat if ax.collections)
        figure.legend(drawn.collections, classes, loc="outside lower center", ncols=len(classes))
        run.save_figure("tsne", f"t-SNE of test windows, {run.split_title(first.split)}", figure)


def _embedded(
    run: CompletedRun, folds: list[Fold], subjects: list[str]
) -> Iterator[tuple[str, Windows, np.ndarray]]:
    """Yield each subject, their test windows and those windows' t-SNE points, (windows, 2).

    The windows are from the first of one model's ``folds`` that tests the subject.
    """
    compiled: dict[int, Callable[..., jax.Array]] = {}
    of_trial = np.array([trial.subject for trial in run.corpus.trials])
    for subject in subjects:
        for fold in folds:
            windows = fold.partition.test.take(of_trial[fold.partition.test.trial] == subject)
            if windows.size < _MIN_WINDOWS:
                continue
            windows = windows.take(slice(None, None, -(-windows.size // _MAX_WINDOWS)))
            network = run.model_of(fold)
            assert isinstance(network, Network)
            features = compiled.setdefault(id(network), jax.jit(network.features))
            try:
                learned = _features(run, fold, windows, features)
            except Damaged as error:
                log.warning("The model of %s is damaged (%s), so it has no t-SNE.", fold.key, error)
                continue
            if np.ptp(learned, axis=0).any():
                tsne = TSNE(perplexity=min(30, (windows.size - 1) / 3), random_state=0)
                yield subject, windows, tsne.fit_transform(learned)
            break


def _features(
    run: CompletedRun, fold: Fold, windows: Windows, features: Callable[..., jax.Array]
) -> np.ndarray:
    variables = run.folder.checkpoints(fold.key).load_best()
    corpus = run.seen_in(fold)
    windows = run.corpus.windows_as(corpus.preparation, windows, fold.window_s)
    joined, n_times = Joined(corpus, windows.trial), n_samples(fold.window_s, corpus.sfreq)
    # Whole batches, so that one program serves them all.
    padded = windows.take(np.arange(windows.size + -windows.size % _BATCH) % windows.size)
    signal, parts = joined.load(), []
    for part in padded.in_parts(_BATCH):
        x = joined.copy_out(signal, part, n_times).swapaxes(0, 1)
        inputs = extra_inputs_of(run.model_of(fold), metadata_of(corpus, part, n_times))
        parts.append(features(variables, x, {key: for_device(v) for key, v in inputs.items()}))
    return np.concatenate(parts)[: windows.size]
